// Kinetic Monte Carlo of one vacancy on a rigid lattice, with rates from a cluster expansion.
#pragma once

#include <cstdint>
#include <random>
#include <vector>

#include "core/vec3.h"

namespace pyamd {

// The caller keeps the arrays. A hop is numbered basis * neighbours + direction, where `basis` is
// the vacancy's place in the crystal's basis. A stencil lists the sites around the vacancy, which
// comes first, followed by its neighbours.
struct LatticeModel {
  int neighbours, stencil, terms, species, kinds;
  const std::int32_t *adjacent;  // [site][direction]
  const std::int32_t *basis;     // [site]
  const std::int32_t *routes;    // [basis][stencil]: an earlier site, and the direction from there
  const std::int32_t *pairs;     // [hop][term]: two places in the stencil
  const std::int32_t *kind;      // [hop][mover]
  const double *steps;           // [hop]: of the atom
  const double *onward;          // [hop][mover][direction]: the chance of a long jump
  // [hop][mover][term][species][species]: summed over the terms, each gives that of a hop.
  const float *log_rate, *energy_change, *barrier;
  double least_rate, most_rate;  // of leaving a state, beyond which the model is not trusted
};

// What one call of `run` did. Times are from its start.
struct LatticeReport {
  std::int64_t events, hops, is_untrusted, first_kind;
  double time, last_hop, energy_change, first_barrier, first_rate;
};

class LatticeWalk {
 public:
  // `atoms` has the atom on each site, or -1. `counts` has a row for each kind of hop, with those
  // of the kinds that followed it, and then the time that passed before they did.
  LatticeWalk(const LatticeModel &model, std::vector<int> atoms, const std::int32_t *species,
              double *counts, std::uint64_t seed);

  // An event ends in a state that lasts the correlation time, and differs from the last such one.
  LatticeReport run(std::int64_t events, double time, double correlation, int most_crossings);
  // Those since the last call. Gives their number.
  int take_moves(std::int64_t *atoms, double *vectors);

 private:
  void look_around();
  double sum(const float *table, int direction) const;
  int draw(const double *weights, double below) const;
  void hop(int direction, LatticeReport &report);
  int hop_number(int direction) const {
    return model_.basis[vacancy_] * model_.neighbours + direction;
  }
  double uniform() { return double(random_() >> 11) * 0x1p-53; }

  LatticeModel model_;
  std::vector<int> atoms_, sites_;
  std::vector<std::uint8_t> species_, around_;  // on each site, and in the stencil
  std::vector<double> rates_;
  std::vector<int>
      trail_;  // the vacancy's sites since it last rested, less those it went back over
  std::vector<int> moved_;
  std::vector<char> has_moved_;
  std::vector<Vec3> ways_;
  double *counts_, total_ = 0;
  int vacancy_ = 0, last_kind_ = 0;
  std::mt19937_64 random_;
};

}  // namespace pyamd
