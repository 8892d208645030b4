// What a batch adds to the potential: planes and the bond boost. It is part of kernels.cpp.
#pragma once

#include "simd/batch_lanes.h"

namespace {

using pyamd::BatchBond;
using pyamd::BatchBonds;
using pyamd::BatchPlanes;
using pyamd::BatchWork;

inline Triple way_of(BatchWork &work, int atom) {
  return records(work.places)[atom].vector + *triples(work.drift);
}

template <class Visit>
inline void for_terms(const BatchPlanes &planes, int plane, Visit visit) {
  for (int k = planes.first_term[plane]; k < planes.first_term[plane + 1]; ++k)
    visit(planes.terms[k].mover, Triple::of_parts(planes.terms[k]));
}

inline Real height(BatchWork &work, const BatchPlanes &planes, int plane) {
  Real sum = each(planes.levels[plane]);
  for_terms(planes, plane,
            [&](int k, Triple normal) { sum += inner(normal, way_of(work, work.mover[k].atom)); });
  return sum;
}

// Motion across a plane separates in mass-weighted coordinates, so removing it is the constraint.
void batch_constrain(BatchWork &work, const BatchPlanes &planes) {
  if (!any_less(Real{}, *vectors(planes.is_exact))) return;
  Real mobility{}, speed{};
  for_terms(planes, 0, [&](int k, Triple normal) {
    mobility += inner(normal, normal) * planes.inverse_masses[k];
    speed += inner(normal, triples(work.velocities)[k]);
  });
  const Real excess = height(work, planes, 0) - *vectors(planes.centre);
  const Real scale = *vectors(planes.is_exact) / mobility;
  for_terms(planes, 0, [&](int k, Triple normal) {
    const Triple share = normal * (scale * planes.inverse_masses[k]);
    records(work.places)[work.mover[k].atom].vector -= share * excess;
    triples(work.velocities)[k] -= share * speed;
  });
}

inline void keep_in_tubes(BatchWork &work, const BatchPlanes &planes) {
  const Real radius = each(planes.tube_radius);
  for (int k = 0; k < planes.tubes; ++k) {
    const pyamd::BatchTube &tube = planes.tube[k];
    Triple out = way_of(work, tube.atom) - Triple::of(tube.start);
    if (!any_less(radius * radius, inner(out, out))) continue;
    const Triple way = Triple::of(tube.way);
    out -= way * least(most(inner(out, way) / (inner(way, way) + 1e-30f), Real{}), each(1));
    const Real distance = most(root(inner(out, out)), radius);
    records(work.sums)[tube.atom].vector += out * (planes.wall_spring * (radius / distance - 1));
  }
}

void batch_restrain(BatchWork &work, const BatchPlanes &planes, float *heights) {
  Real sample{};
  for (int plane = 0; plane < planes.count; ++plane) {
    const Real above = height(work, planes, plane);
    const Real is_wall = plane ? each(plane > planes.rigid_modes) : *vectors(planes.is_wall);
    const Real beyond = most(above, Real{}) * is_wall;
    Real pull = planes.wall_spring * (plane && plane <= planes.rigid_modes ? above : beyond);
    if (plane == 0)
      sample = above, pull += *vectors(planes.spring) * (above - *vectors(planes.centre));
    sample = beyond > 0 ? each(__builtin_nanf("")) : sample;
    if (!any_less(Real{}, pull * pull)) continue;
    for_terms(planes, plane, [&](int k, Triple normal) {
      records(work.sums)[work.mover[k].atom].vector -= normal * pull;
    });
  }
  keep_in_tubes(work, planes);
  *vectors(heights) = sample;
}

inline Triple bond_vector(BatchWork &work, const BatchBond &bond) {
  const Record *places = records(work.places);
  return places[bond.second].vector - places[bond.first].vector + Triple::of_parts(bond);
}

inline Real bond_energy(const BatchBond &bond, Real strain) {
  return bond.strength - bond.strength / bond.q_squared * strain * strain;
}

inline void count_bond_passes(BatchBonds &bonds) {
  const Real counted = *vectors(bonds.is_counted), boost = *vectors(bonds.boost) * counted;
  for (int k = 0; k < bonds.count; ++k) {
    const Real now = vectors(bonds.strains)[k], before = vectors(bonds.last_strains)[k];
    const Real edge = each(bonds.bond[k].q_squared);
    vectors(bonds.centre_passes)[k] += now * before < 0 ? boost : Real{};
    if (any_less(edge, now * now))
      vectors(bonds.edge_passes)[k] +=
          (before * before <= edge) & (edge < now * now) ? counted : Real{};
  }
}

void batch_bias(BatchWork &work, BatchBonds &bonds, bool counts) {
  constexpr float reach = 12;  // widths, beyond which a bond has no weight
  float *earlier = bonds.strains;
  bonds.strains = bonds.last_strains, bonds.last_strains = earlier;
  Real *strains = vectors(bonds.strains), *weights = vectors(bonds.weights);
  Real lowest = each(__builtin_inff()), sum{};
  for (int k = 0; k < bonds.count; ++k) {
    const BatchBond &bond = bonds.bond[k];
    const Triple way = bond_vector(work, bond);
    strains[k] = root(inner(way, way)) * bond.inverse_length - 1;
    weights[k] = bond_energy(bond, strains[k]);
    lowest = least(lowest, weights[k]);
  }
  // With no width, only the lowest has a weight.
  const float width = bonds.width > 1e-30f ? bonds.width : 1e-30f;
  const Real level = lowest > 0 ? lowest * (1 + 1e-6f) + reach * width : each(-__builtin_inff());
  int found = 0;
  for (int k = 0; k < bonds.count; ++k) {
    if (!any_less(weights[k], level)) continue;
    bonds.low[found++] = k;
    sum += weights[k] = exponential((lowest - weights[k]) * (1 / width));
  }
  Real soft = lowest;
  for (int lane = 0; lane < R && bonds.width > 0; ++lane)
    if (lowest[lane] > 0) soft[lane] -= width * __builtin_logf(sum[lane]);
  // The ramp of core/bias_forms.h.
  const Real slope = least(most(soft * (0.25f / width), Real{}), each(1));
  const Real energy = slope < 1 ? 0.5f * slope * most(soft, Real{}) : soft - 2 * width;
  const Real scale = -2 * slope / most(sum, each(1));
  for (int n = 0; n < found; ++n) {
    const int k = bonds.low[n];
    const BatchBond &bond = bonds.bond[k];
    const float stiffness =
        bond.strength / bond.q_squared * bond.inverse_length * bond.inverse_length;
    const Triple force =
        bond_vector(work, bond) * (scale * weights[k] * stiffness * strains[k] / (1 + strains[k]));
    records(work.sums)[bond.first].vector += force;
    records(work.sums)[bond.second].vector -= force;
  }
  *vectors(bonds.boost) = exponential(energy * bonds.per_kt);
  if (counts) count_bond_passes(bonds);
}

}  // namespace
