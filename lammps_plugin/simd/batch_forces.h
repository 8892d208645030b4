// The forces of EAM and of pair potentials in a batch. As lanes.h, it is part of kernels.cpp.
#pragma once

#include "simd/batch_lanes.h"

namespace {

using pyamd::BatchPair;
using pyamd::BatchWork;

inline Triple apart(const Record *places, Triple own, const BatchPair &pair) {
  return places[pair.partner].vector + (Triple::of_parts(pair) - own);
}

// Like atoms give each other the same density, and so need one curve where unlike ones need two.
template <int curves>
inline void add_densities(BatchWork &work, int run, int atom, int &near) {
  const Record *__restrict places = records(work.places);
  Record *__restrict sums = records(work.sums);
  const BatchPair **__restrict near_pairs = work.near_pairs;
  const BatchPair *end = work.pairs + work.first_pair[run + 1];
  const float *tables = work.tables + 3 * terms * row;
  const Triple own = places[atom].vector;
  Real sum{}, density[curves];
  work.first_near[run] = near;
  for (const BatchPair *pair = work.pairs + work.first_pair[run]; pair < end; ++pair) {
    const Triple way = apart(places, own, *pair);
    const Real y = inner(way, way);
    if (!any_less(y, each(1))) continue;
    near_pairs[near++] = pair;
    evaluate<curves, terms + 1>(tables + pair->table, pair->window, y, density);
    sum += density[0];
    sums[pair->partner].scalar += density[curves - 1];
  }
  sums[atom].scalar += sum;
}

void batch_densities(BatchWork &work) {
  Record *sums = records(work.sums);
  for (int atom = 0; atom < work.atoms; ++atom)
    sums[atom] = Record{Triple{}, each(work.fixed_densities[atom])};
  int near = 0;
  for (int k = 0; k < work.owners; ++k) {
    add_densities<1>(work, 2 * k, work.owner[k], near);
    add_densities<2>(work, 2 * k + 1, work.owner[k], near);
  }
  work.first_near[2 * work.owners] = near;
}

inline void embed(BatchWork &work) {
  const Real lowest = each(2.f / (1 << pyamd::octaves)), highest = each(1.999f);
  for (int atom = 0; atom < work.atoms; ++atom) {
    const Real y = least(most(records(work.sums)[atom].scalar, lowest), highest);
    const int start = piece_of(y)[0] - R / 2;
    Real slope[1];
    evaluate<1, terms>(work.embedding + work.species[atom] * terms * row,
                       start < 0         ? 0
                       : start > row - R ? row - R
                                         : start,
                       y, slope);
    records(work.places)[atom].scalar = slope[0];
  }
}

template <int curves>
inline void add_forces(BatchWork &work, int run, int atom) {
  const Record *__restrict places = records(work.places);
  Record *__restrict sums = records(work.sums);
  const float *tables = work.tables;
  const Record own = places[atom];
  Triple sum{};
  const auto add = [&](const BatchPair &pair) {
    const Triple way = apart(places, own.vector, pair);
    const Real y = inner(way, way), other = places[pair.partner].scalar;
    if (curves == 1 && !any_less(y, each(1))) return;
    Real slope[curves];
    evaluate<curves, terms>(tables + pair.table, pair.window, y, slope);
    if constexpr (curves == 2) slope[0] += (own.scalar + other) * slope[1];
    if constexpr (curves == 3) slope[0] += own.scalar * slope[1] + other * slope[2];
    sum += way * slope[0];
    sums[pair.partner].vector -= way * slope[0];
  };
  if constexpr (curves == 1)
    for (int k = work.first_pair[run], end = work.first_pair[run + 2]; k < end; ++k)
      add(work.pairs[k]);
  else
    for (int k = work.first_near[run], end = work.first_near[run + 1]; k < end; ++k)
      add(*work.near_pairs[k]);
  sums[atom].vector += sum;
}

void batch_forces(BatchWork &work) {
  if (!work.embedding) {
    for (int atom = 0; atom < work.atoms; ++atom) records(work.sums)[atom].vector = Triple{};
    for (int k = 0; k < work.owners; ++k) add_forces<1>(work, 2 * k, work.owner[k]);
    return;
  }
  batch_densities(work);
  embed(work);
  for (int k = 0; k < work.owners; ++k) {
    add_forces<2>(work, 2 * k, work.owner[k]);
    if (work.first_near[2 * k + 1] < work.first_near[2 * k + 2])
      add_forces<3>(work, 2 * k + 1, work.owner[k]);
  }
}

}  // namespace
