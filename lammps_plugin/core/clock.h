// The boosted clock: physical time is the sum of dt * exp(bias / kT) over real steps.
#pragma once

#include <cmath>
#include <cstdint>

namespace pyamd {

// A sum that keeps its rounding error, so small terms still count after huge ones.
struct CompensatedSum {
  double high = 0, low = 0;

  void add(double term) {
    const double sum = high + term;
    low += std::fabs(high) >= std::fabs(term) ? (high - sum) + term : (term - sum) + high;
    high = sum;
  }
  double value() const { return high + low; }
};

struct Clock {
  CompensatedSum physical, md;
  std::int64_t steps = 0, boosted_steps = 0;

  void advance(double dt, double boost, bool boosted) {
    physical.add(dt * boost);
    md.add(dt);
    ++steps;
    boosted_steps += boosted;
  }
  double mean_boost() const { return steps ? physical.value() / md.value() : 1.0; }
  double boosted_fraction() const { return steps ? double(boosted_steps) / double(steps) : 0.0; }
};

}  // namespace pyamd
