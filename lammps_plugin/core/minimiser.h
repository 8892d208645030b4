// L-BFGS with short steps, so that a quench stays in the basin where it starts.
#pragma once

#include <functional>

#include "core/linear.h"

namespace pyamd {

struct MinimiserLimits {
  double force_norm;    // converged below this 2-norm
  double longest_step;  // of any one atom
  int evaluations;
};

enum class Outcome { converged = 0, accepted_early = 1, not_converged = 2 };

struct Minimum {
  Outcome outcome;
  double energy;
};

using EnergyAndForces = std::function<double(const Vector &x, Vector &forces)>;

// Moves x downhill. `good_enough` may end the search before it has converged.
Minimum minimise(Vector &x, const EnergyAndForces &evaluate, const MinimiserLimits &limits,
                 const std::function<bool(const Vector &)> &good_enough);

}  // namespace pyamd
