// A lower bound on a bond's potential of mean force at strain +-q, from counted crossings.
//
// In equilibrium a bond passes a length at a rate proportional to its probability density there,
// because its speed does not depend on its length. So PMF(q) = kT ln(passes of 0 / passes of q).
// docs/reference/fix-bondboost.md gives the whole argument.
#pragma once

#include <algorithm>
#include <cmath>

namespace pyamd {

struct BondRecord {
  double centre_passes = 0;  // through zero strain in both directions, weighted by the boost
  double edge_passes = 0;    // outward through +q or -q, where the boost is 1
};

// `reserve` leaves a well so many kT deep, in which the biased state thermalises between escapes.
inline double learned_strength(const BondRecord &record, double kT, double reserve) {
  // Above the Poisson 99% limit for every count (4.6 at none): passes come in bunches.
  const double most_edge_passes = record.edge_passes + 3 * std::sqrt(record.edge_passes) + 6;
  const double ratio = 0.5 * record.centre_passes / most_edge_passes;
  return kT * std::max(0.0, std::log(std::max(ratio, 1.0)) - reserve);
}

}  // namespace pyamd
