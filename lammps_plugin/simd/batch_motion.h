// How the atoms of a batch move: by Langevin dynamics, or downhill. It is part of kernels.cpp.
#pragma once

#include "simd/batch_lanes.h"

namespace {

using pyamd::BatchMover;
using pyamd::BatchWork;

// Moves each atom by `step_of(k)`. Each replica drifts its own way, and the shared pairs would soon
// be too few, so its drift is kept apart.
template <class Step>
inline bool displace(BatchWork &work, Step step_of) {
  const Triple shift = *triples(work.mean);
  Triple sum{};
  Real furthest{}, excess = each(-1);
  for (int k = 0; k < work.movers; ++k) {
    const BatchMover &mover = work.mover[k];
    Triple &place = records(work.places)[mover.atom].vector;
    place += step_of(k) - shift;
    const Triple out = place - Triple::of(mover.centre);
    sum += place;
    furthest = most(furthest, inner(place, place));
    excess = most(excess, inner(out, out) - mover.room);
  }
  *triples(work.drift) += shift;
  *triples(work.mean) = sum * Triple::of(work.drifts) * each(1.f / float(work.movers));
  *vectors(work.furthest) = furthest;
  return !any_less(Real{}, excess);
}

bool batch_move(BatchWork &work, const float *normals, float half_step, float decay) {
  return displace(work, [&](int k) {
    const BatchMover &mover = work.mover[k];
    Triple &velocity = triples(work.velocities)[k];
    const Triple before =
        velocity + records(work.sums)[mover.atom].vector * Triple::of(mover.half_kick);
    velocity = before * each(decay) + triples(normals)[k] * Triple::of(mover.noise);
    return (before + velocity) * each(half_step);
  });
}

void batch_kick(BatchWork &work) {
  for (int k = 0; k < work.movers; ++k)
    triples(work.velocities)[k] +=
        records(work.sums)[work.mover[k].atom].vector * Triple::of(work.mover[k].half_kick);
}

// Steepest descent with the step length of Barzilai and Borwein (1988).
bool batch_descend(BatchWork &work, const float *home, float distance, float longest, float *last,
                   float *is_home) {
  Triple *steps = triples(last), *forces = steps + work.movers;
  const auto from_home = [&](int k) {
    return records(work.places)[work.mover[k].atom].vector - triples(home)[k];
  };
  Triple mean{};
  for (int k = 0; k < work.movers; ++k) mean += from_home(k);
  mean = mean * Triple::of(work.drifts) * each(1.f / float(work.movers));
  Real furthest{}, strongest = each(1e-30f), along{}, change = each(1e-30f);
  for (int k = 0; k < work.movers; ++k) {
    const float *kick = work.mover[k].half_kick;
    const float is_free[3] = {float(kick[0] > 0), float(kick[1] > 0), float(kick[2] > 0)};
    const Triple force = records(work.sums)[work.mover[k].atom].vector * Triple::of(is_free);
    const Triple out = from_home(k) - mean, lost = forces[k] - force;
    furthest = most(furthest, inner(out, out));
    strongest = most(strongest, inner(force, force));
    along += inner(steps[k], lost), change += inner(lost, lost);
    forces[k] = force;
  }
  Real &has_arrived = *vectors(is_home);
  has_arrived = furthest < distance * distance ? each(1) : has_arrived;
  const Real limit = longest / root(strongest);
  const Real length = (along > 0 ? least(along / change, limit) : limit) * (1 - has_arrived);
  return displace(work, [&](int k) { return steps[k] = forces[k] * length; });
}

}  // namespace
