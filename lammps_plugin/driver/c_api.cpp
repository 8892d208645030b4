// The calls that run a model: its surface, its trajectory and its biases.
#include "driver/c_api.h"

#include <algorithm>
#include <stdexcept>

#include "atom.h"
#include "bias/fix_bondboost.h"
#include "bias/fix_hessboost.h"
#include "comm.h"
#include "core/minimiser.h"
#include "core/saddle_search.h"
#include "driver/fix_pyamd_planes.h"
#include "driver/fix_pyamd_surface.h"
#include "driver/fix_pyamd_watch.h"
#include "force.h"
#include "modify.h"
#include "simd/kernels.h"

using namespace pyamd;
using LAMMPS_NS::LAMMPS;

namespace {

thread_local std::vector<ClosePair> found_pairs;

template <class Style>
Style &the(LAMMPS *lmp) {
  for (int k = 0; k < lmp->modify->nfix; ++k)
    if (auto *fix = dynamic_cast<Style *>(lmp->modify->fix[k])) return *fix;
  throw std::runtime_error("a fix that pyamd needs is not defined");
}

bool is_near(const Vector &x, const double *home, const char *watched, double distance,
             bool drifts) {
  Vec3 mean;
  const int atoms = int(x.size()) / 3;
  const auto moved = [&](int i) { return Vec3::at(&x[3 * i]) - Vec3::at(home + 3 * i); };
  if (drifts) {
    for (int i = 0; i < atoms; ++i)
      if (watched[i]) mean = mean + moved(i);
    mean = (1.0 / double(std::count(watched, watched + atoms, 1))) * mean;
  }
  for (int i = 0; i < atoms; ++i)
    if (watched[i] && !(square(moved(i) - mean) < distance * distance)) return false;
  return true;
}

}  // namespace

PYAMD_EXPORT const char *pyamd_error() { return last_error.c_str(); }

PYAMD_EXPORT int pyamd_simd(const char **name) {
  return guarded([&] { *name = kernels().name; });
}

// Finds the pairs and gives their number; pyamd_take_pairs then hands them over.
PYAMD_EXPORT int pyamd_find_pairs(int atoms, const double *x, const double *edges,
                                  const char *periodic, double cutoff, int *count) {
  return guarded([&] {
    std::vector<Vec3> positions(atoms);
    for (int i = 0; i < atoms; ++i) positions[i] = Vec3::at(x + 3 * i);
    Cell cell;
    for (int k = 0; k < 3; ++k)
      cell.edge[k] = Vec3::at(edges + 3 * k), cell.periodic[k] = periodic[k];
    found_pairs = close_pairs(positions, cell, cutoff);
    *count = int(found_pairs.size());
  });
}

PYAMD_EXPORT int pyamd_take_pairs(int *atoms, double *vectors) {
  for (const ClosePair &pair : found_pairs) {
    *atoms++ = pair.i, *atoms++ = pair.j;
    pair.vector.store(vectors);
    vectors += 3;
  }
  found_pairs = {};
  return 0;
}

// Sets the positions, and the velocities if given. A run with set-up must follow.
PYAMD_EXPORT int pyamd_place(LAMMPS *lmp, const double *x, const double *v) {
  return guarded([&] {
    AtomOrder order(lmp);
    order.place(x);
    for (int i = 0; v && i < lmp->atom->nlocal; ++i)
      std::copy_n(v + 3 * order.owned()[i], 3, lmp->atom->v[i]);
  });
}

PYAMD_EXPORT int pyamd_surface_centre(LAMMPS *lmp, const double *x) {
  return guarded([&] { the<FixPyamdSurface>(lmp).centre(x); });
}

PYAMD_EXPORT int pyamd_surface_bypass(LAMMPS *lmp, PairPyamdCalculator::Function function) {
  return guarded([&] { the<FixPyamdSurface>(lmp).bypass = function; });
}

PYAMD_EXPORT int pyamd_surface_evaluate(LAMMPS *lmp, const double *x, double *forces,
                                        double *energy) {
  return guarded([&] { *energy = the<FixPyamdSurface>(lmp).evaluate(x, forces); });
}

// Given `home`, it ends as soon as the watched atoms are within `near` of it.
// Given a unit `normal`, it stays in the plane across that.
PYAMD_EXPORT int pyamd_surface_minimise(LAMMPS *lmp, double *x, double force_norm,
                                        double longest_step, int evaluations, const double *home,
                                        const char *watched, double near, int drifts,
                                        const double *normal, double *energy, int *outcome) {
  return guarded([&] {
    auto &surface = the<FixPyamdSurface>(lmp);
    Vector positions(x, x + surface.coordinates());
    const Vector across(normal, normal ? normal + positions.size() : nullptr);
    const auto evaluate = [&](const Vector &at, Vector &forces) {
      const double value = surface.evaluate(at.data(), forces.data());
      if (normal) add_scaled(forces, -dot(forces, across), across);
      return value;
    };
    const Minimum minimum = minimise(
        positions, evaluate, {force_norm, longest_step, evaluations},
        [&](const Vector &at) { return home && is_near(at, home, watched, near, drifts); });
    std::copy(positions.begin(), positions.end(), x);
    *energy = minimum.energy;
    *outcome = int(minimum.outcome);
  });
}

PYAMD_EXPORT int pyamd_surface_search(LAMMPS *lmp, double *x, double *mode, int push,
                                      double bond_length, double force_norm, double ceiling,
                                      double difference_step, int evaluations, double *energy) {
  return guarded([&] {
    auto &surface = the<FixPyamdSurface>(lmp);
    Vector positions(x, x + surface.coordinates()), direction(mode, mode + positions.size());
    const auto evaluate = [&](const Vector &at, Vector &forces) {
      return surface.evaluate(at.data(), forces.data());
    };
    *energy = search_saddle(positions, direction, push, evaluate,
                            {bond_length, force_norm, ceiling, difference_step, evaluations});
    std::copy(positions.begin(), positions.end(), x);
    std::copy(direction.begin(), direction.end(), mode);
  });
}

// Of the chosen atoms, at the last force call, in the parts that PairEamFast::hessian describes.
// The arrays must be zero. It is not `done` if the forces come from anything else.
PYAMD_EXPORT int pyamd_surface_hessian(LAMMPS *lmp, int count, const std::int64_t *chosen,
                                       double step, double *matrix, float *gradients, double *bends,
                                       int *done) {
  return guarded([&] {
    const auto *pair = dynamic_cast<PairEamFast *>(lmp->force->pair);
    *done = pair && lmp->comm->nprocs == 1 && lmp->force->newton_pair;
    if (!*done) return;
    const AtomOrder &order = the<FixPyamdSurface>(lmp).order();
    std::vector<int> index(lmp->atom->nlocal + lmp->atom->nghost), place(order.size(), -1);
    for (std::size_t i = 0; i < index.size(); ++i) index[i] = order.index(lmp->atom->tag[i]);
    for (int k = 0; k < count; ++k) place[chosen[k]] = 3 * k;
    pair->hessian(index, place, 3 * count, step, matrix, gradients, bends);
  });
}

PYAMD_EXPORT int pyamd_surface_calls(LAMMPS *lmp, std::int64_t *calls) {
  return guarded([&] { *calls = the<FixPyamdSurface>(lmp).calls; });
}

PYAMD_EXPORT int pyamd_forces_only(LAMMPS *lmp, int only) {
  return guarded([&] {
    if (auto *pair = dynamic_cast<PairEamFast *>(lmp->force->pair_match("^eam", 0)))
      pair->give_forces_only(only);
  });
}

PYAMD_EXPORT int pyamd_watch_begin(LAMMPS *lmp) {
  return guarded([&] { the<FixPyamdWatch>(lmp).begin(); });
}

PYAMD_EXPORT int pyamd_watch_reference(LAMMPS *lmp, const double *x) {
  return guarded([&] { the<FixPyamdWatch>(lmp).set_reference(x); });
}

PYAMD_EXPORT int pyamd_watch_arm(LAMMPS *lmp, const Alarm *alarm) {
  return guarded([&] { the<FixPyamdWatch>(lmp).arm(*alarm); });
}

PYAMD_EXPORT int pyamd_watch_read(LAMMPS *lmp, Reading *reading) {
  return guarded([&] { *reading = the<FixPyamdWatch>(lmp).reading(); });
}

PYAMD_EXPORT int pyamd_watch_frame(LAMMPS *lmp, std::int64_t step, double *x, double *v,
                                   double *time) {
  return guarded([&] { *time = the<FixPyamdWatch>(lmp).frame(step, x, v); });
}

// Seven numbers for each bond: its two atom ids, its vector, and its two counts.
PYAMD_EXPORT int pyamd_bonds_get(LAMMPS *lmp, double *rows) {
  return guarded([&] {
    for (const auto &bond : the<FixBondBoost>(lmp).bonds()) {
      rows[0] = double(bond.first), rows[1] = double(bond.second);
      bond.vector.store(rows + 2);
      rows[5] = bond.record.centre_passes, rows[6] = bond.record.edge_passes;
      rows += 7;
    }
  });
}

PYAMD_EXPORT int pyamd_bonds_describe(LAMMPS *lmp, double *rows, double *width) {
  return guarded([&] { *width = the<FixBondBoost>(lmp).describe(rows); });
}

PYAMD_EXPORT int pyamd_bonds_set_counts(LAMMPS *lmp, const double *counts) {
  return guarded([&] { the<FixBondBoost>(lmp).set_counts(counts); });
}

PYAMD_EXPORT int pyamd_bonds_limit(LAMMPS *lmp, int count, const double *rows) {
  return guarded([&] { the<FixBondBoost>(lmp).set_limits(count, rows); });
}

// In the middle of a run.
PYAMD_EXPORT int pyamd_bonds_renew(LAMMPS *lmp, const double *minimum) {
  return guarded([&] {
    auto &fix = the<FixBondBoost>(lmp);
    fix.rebond(Vector(minimum, minimum + 3 * lmp->atom->natoms));
    fix.post_neighbor();
  });
}

PYAMD_EXPORT int pyamd_bonds_mean_strains(LAMMPS *lmp, double *of_atoms) {
  return guarded([&] { the<FixBondBoost>(lmp).take_mean_strains(of_atoms); });
}

PYAMD_EXPORT int pyamd_domains_get(LAMMPS *lmp, double *target, double *debts, double *lags) {
  return guarded([&] {
    const Domains &domains = the<FixBias>(lmp).domains();
    *target = domains.steering.target;
    std::copy(domains.debts.begin(), domains.debts.end(), debts);
    std::copy(domains.lags.begin(), domains.lags.end(), lags);
  });
}

PYAMD_EXPORT int pyamd_domains_set(LAMMPS *lmp, double target, double highest, const double *debts,
                                   const double *lags) {
  return guarded([&] {
    Domains &domains = the<FixBias>(lmp).domains();
    domains.steering.target = target, domains.steering.highest = highest;
    std::copy_n(debts, domains.debts.size(), domains.debts.begin());
    std::copy_n(lags, domains.lags.size(), domains.lags.begin());
    domains.set_levels();
  });
}

PYAMD_EXPORT int pyamd_clock_calibrate(LAMMPS *lmp, double ceiling, double share) {
  return guarded([&] { the<FixBias>(lmp).calibrate_clock(ceiling, share); });
}

PYAMD_EXPORT int pyamd_hessian_hurry_setup(LAMMPS *lmp) {
  return guarded([&] { the<FixHessBoost>(lmp).hurry_setup(); });
}

PYAMD_EXPORT int pyamd_hessian_sees_kink(LAMMPS *lmp, int *answer) {
  return guarded([&] { *answer = the<FixHessBoost>(lmp).sees_kink(); });
}

PYAMD_EXPORT int pyamd_planes_set(LAMMPS *lmp, int count, const double *normals,
                                  const double *offsets, const double *lines,
                                  const Restraint *restraint) {
  return guarded([&] { the<FixPyamdPlanes>(lmp).set(count, normals, offsets, lines, *restraint); });
}

PYAMD_EXPORT int pyamd_planes_samples(LAMMPS *lmp, const double **samples, int *count) {
  return guarded([&] {
    const Vector &all = the<FixPyamdPlanes>(lmp).samples();
    *samples = all.data(), *count = int(all.size());
  });
}

PYAMD_EXPORT int pyamd_poll_with(int (*overdue)()) {
  StopPoll::overdue = overdue;
  return 0;
}
