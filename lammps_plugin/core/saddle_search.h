// From a minimum to a saddle, with no end state: a push, and then the lowest mode is followed.
#pragma once

#include "core/minimiser.h"

namespace pyamd {

struct SearchLimits {
  double bond_length;
  double force_norm;  // converged below this 2-norm
  double ceiling;     // it gives up at this energy
  double difference_step;
  int evaluations;
};

// Without `push`, x is already near the saddle. On success `mode` becomes the unstable one.
// Gives the saddle's energy, or NaN.
double search_saddle(Vector &x, Vector &mode, bool push, const EnergyAndForces &evaluate,
                     const SearchLimits &limits);

}  // namespace pyamd
