#include "core/minimiser.h"

#include <algorithm>
#include <cmath>
#include <deque>

#include "core/vec3.h"

namespace pyamd {
namespace {

constexpr std::size_t memory = 6;

struct Secant {
  Vector step, gradient_change;
  double curvature;  // their dot product
};

double longest(const Vector &step) {
  double most = 0;
  for (std::size_t k = 0; k < step.size(); k += 3)
    most = std::max(most, square(Vec3::at(&step[k])));
  return std::sqrt(most);
}

Vector newton_step(const std::deque<Secant> &history, Vector step, double compliance) {
  double weight[memory];
  for (std::size_t k = history.size(); k-- > 0;) {
    weight[k] = dot(history[k].step, step) / history[k].curvature;
    add_scaled(step, -weight[k], history[k].gradient_change);
  }
  scale(step, compliance);
  for (std::size_t k = 0; k < history.size(); ++k) {
    const double back = dot(history[k].gradient_change, step) / history[k].curvature;
    add_scaled(step, weight[k] - back, history[k].step);
  }
  return step;
}

}  // namespace

Minimum minimise(Vector &x, const EnergyAndForces &evaluate, const MinimiserLimits &limits,
                 const std::function<bool(const Vector &)> &good_enough) {
  Vector forces(x.size()), trial, trial_forces(x.size());
  std::deque<Secant> history;
  double energy = evaluate(x, forces);
  double compliance = limits.longest_step / std::max(longest(forces), 1e-300);
  double trust = limits.longest_step;
  for (int calls = 1; calls < limits.evaluations; ++calls) {
    const double force_norm = std::sqrt(dot(forces, forces));
    if (!std::isfinite(force_norm + energy)) break;
    if (force_norm < limits.force_norm) return {Outcome::converged, energy};
    if (good_enough(x)) return {Outcome::accepted_early, energy};

    Vector step = newton_step(history, forces, compliance);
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
      compliance = (work_before - work_after) / dot(forces, forces);
      if (history.size() == memory) history.pop_front();
      history.push_back({std::move(step), forces, work_before - work_after});
    } else {  // concave here: lengthen plain downhill steps until the curvature turns
      history.clear();
      compliance = std::min(2 * compliance, trust / std::max(longest(trial_forces), 1e-300));
    }
    x.swap(trial);
    forces.swap(trial_forces);
    energy = trial_energy;
  }
  return {Outcome::not_converged, energy};
}

}  // namespace pyamd
