#include "core/minimiser.h"

#include <algorithm>
#include <cmath>

#include "core/lbfgs.h"

namespace pyamd {

Minimum minimise(Vector &x, const EnergyAndForces &evaluate, const MinimiserLimits &limits,
                 const std::function<bool(const Vector &)> &good_enough) {
  Vector forces(x.size()), trial, trial_forces(x.size()), earlier = x;
  Lbfgs model;
  double energy = evaluate(x, forces);
  model.compliance = limits.longest_step / std::max(longest(forces), 1e-300);
  double trust = limits.longest_step;
  for (int calls = 1; calls < limits.evaluations; ++calls) {
    const double force_norm = std::sqrt(dot(forces, forces));
    if (!std::isfinite(force_norm + energy)) break;
    if (force_norm < limits.force_norm) return {Outcome::converged, energy};
    // A minimum can lie where the force jumps, at a cutoff. The steps then only rattle about it.
    if (calls % 40 == 0) {
      add_scaled(earlier, -1, x);
      if (longest(earlier) < 2e-3 * limits.longest_step && force_norm < 1000 * limits.force_norm)
        return {Outcome::converged, energy};
      earlier = x;
    }
    if (good_enough(x)) return {Outcome::accepted_early, energy};

    Vector step = model.newton_step(forces);
    scale(step, std::min(1.0, trust / longest(step)));
    trial = x;
    add_scaled(trial, 1, step);
    const double trial_energy = evaluate(trial, trial_forces);
    // The work of the forces judges the step too: an unshifted cutoff makes the energy jump.
    const double work_before = dot(forces, step), work_after = dot(trial_forces, step);
    if (!std::isfinite(trial_energy) || (trial_energy > energy && work_before + work_after < 0)) {
      trust = 0.4 * longest(step);
      continue;
    }
    trust = std::min(limits.longest_step, 3 * trust);
    if (work_before > work_after) {
      add_scaled(forces, -1, trial_forces);
      model.learn({std::move(step), forces, work_before - work_after});
    } else {  // concave here: lengthen plain downhill steps until the curvature turns
      model.history.clear();
      model.compliance =
          std::min(2 * model.compliance, trust / std::max(longest(trial_forces), 1e-300));
    }
    x.swap(trial);
    forces.swap(trial_forces);
    energy = trial_energy;
  }
  return {Outcome::not_converged, energy};
}

}  // namespace pyamd
