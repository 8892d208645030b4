// The memory of L-BFGS: what earlier steps have shown of the curvature.
#pragma once

#include <algorithm>
#include <deque>

#include "core/linear.h"
#include "core/vec3.h"

namespace pyamd {

// Of any one atom.
inline double longest(const Vector &step) {
  double most = 0;
  for (std::size_t k = 0; k < step.size(); k += 3)
    most = std::max(most, square(Vec3::at(&step[k])));
  return std::sqrt(most);
}

struct Lbfgs {
  static constexpr std::size_t memory = 6;
  struct Secant {
    Vector step, gradient_change;
    double curvature;  // their dot product
  };

  Vector newton_step(Vector step) const {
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

  // The curvature must be positive.
  void learn(Secant secant) {
    compliance = secant.curvature / dot(secant.gradient_change, secant.gradient_change);
    if (history.size() == memory) history.pop_front();
    history.push_back(std::move(secant));
  }

  double compliance = 0;
  std::deque<Secant> history;
};

}  // namespace pyamd
