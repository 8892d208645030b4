// Local hyperdynamics (Kim, Perez and Voter 2013): who is biased, and how high. Plain C++.
//
// Each site has a level, at which its bias is cut off flat. Whatever has a lower bias contends, and
// is biased if it has the lowest within its domain. docs/theory/hyperdynamics.md says why.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "core/atom_grid.h"
#include "core/linear.h"

namespace pyamd {

struct Contender {
  double energy;  // not negative
  int site;
  int holder;  // the rank's number for it, or -1 on other ranks
};

struct Steering {
  double radius = 0;
  double time = 0;        // in which a site's level makes up for a shortfall
  double target = 1;      // the boost that the clock counts
  double highest = 1e15;  // of a target that finds itself; 0 where it is fixed
};

class Domains {
 public:
  Domains(const Steering &steering, double kT) : steering(steering), kT_(kT) {}

  // Sites keep their lag if their number stays. Those that are not `steered` never contend.
  void set_sites(const Cell &cell, const Vector &positions, std::vector<char> steered);
  // Keeps those of all ranks' contenders that are biased, the lowest first.
  void choose(std::vector<Contender> &contenders);
  // Counts a step with the last choice.
  void advance(double dt);

  double level(int site) const { return levels_[site]; }
  double highest_level() const { return highest_level_; }
  // The most physical time by which a site is behind the clock.
  double largest_lag() const;
  void set_levels();

  Steering steering;
  Vector debts;  // of each site, in steering times at the target
  Vector lags;   // in physical time

 private:
  const std::vector<int> &domain_of(int site);
  void steer();

  double kT_, highest_level_ = 0;
  std::optional<AtomGrid> grid_;
  std::vector<char> steered_;
  std::vector<std::vector<int>> members_;  // listed when first needed
  Vector levels_, top_boosts_, shortfalls_;
  std::vector<std::int64_t> claimed_at_;
  std::vector<std::pair<int, double>> claims_;  // a site, and what its boost lacks of its top
  std::int64_t choices_ = 0;
  int steps_ = 0;
  double elapsed_ = 0;
};

}  // namespace pyamd
