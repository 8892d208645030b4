#include "core/saddle_search.h"

#include "core/lbfgs.h"

namespace pyamd {
namespace {

constexpr double push_step = 0.08, climb_step = 0.05;  // in bond lengths

double length(const Vector &vector) { return std::sqrt(dot(vector, vector)); }

class Search {
 public:
  Search(Vector &x, Vector &mode, const EnergyAndForces &evaluate, const SearchLimits &limits)
      : x_(x), mode_(mode), evaluate_(evaluate), limits_(limits), forces_(x.size()) {
    scale(mode_, 1 / length(mode_));
  }

  // Drags along the mode until the slope no longer grows. A ridge may be near, so it starts gently.
  bool push() {
    const double stride = push_step * limits_.bond_length / longest(mode_);
    double steepest = 0, step = 0.3 * stride;
    for (int turn = 0; turn < 25; ++turn, step = std::min(1.6 * step, stride)) {
      advance(step, turn < 2 ? 2 : 4);
      if (!within_limits()) return false;
      const double slope = -dot(forces_, mode_);
      if (slope < 0) advance(-step * slope / (slope - steepest), 1);  // back onto the ridge
      if (slope < steepest * (turn < 3 ? 0.7 : 1)) return true;
      steepest = std::max(steepest, slope);
    }
    return false;
  }

  double climb() {
    if (!calls_) energy_ = call(x_, forces_);
    double reach = climb_step * limits_.bond_length, last_step = 0, curvature = 0;
    Vector measured_at;
    for (int convex = 0; convex < 8 && within_limits();) {
      if (measured_at.empty() || curvature >= 0 ||
          distance(measured_at) > 0.01 * limits_.bond_length) {
        curvature = lower_mode(measured_at.empty() ? 12 : 5);
        measured_at = x_;
      }
      // A saddle can lie where the force jumps, at a cutoff.
      const double enough =
          limits_.force_norm *
          (std::fabs(last_step) < 1e-3 * limits_.bond_length && calls_ > 120 ? 6 : 1);
      if (curvature < 0 && length(forces_) < enough) return energy_;
      convex = curvature < 0 ? 0 : convex + 1;
      const double along = dot(forces_, mode_), furthest = reach / longest(mode_);
      const double wanted = curvature < 0 ? along / curvature : -std::copysign(furthest, along);
      const double step = std::clamp(wanted, -furthest, furthest);
      if (step * last_step < 0 && std::fabs(step) > 0.7 * std::fabs(last_step))  // about the top
        reach = std::max(0.5 * reach, 0.02 * climb_step * limits_.bond_length);
      advance(last_step = step, 3);
    }
    return NAN;
  }

 private:
  // A search that has broken down ends, and the potential never sees its positions.
  double call(const Vector &x, Vector &forces) {
    if (std::isfinite(dot(x, x))) return ++calls_, evaluate_(x, forces);
    calls_ = limits_.evaluations;
    return NAN;
  }
  bool within_limits() const { return energy_ < limits_.ceiling && calls_ < limits_.evaluations; }

  double distance(Vector other) const {
    add_scaled(other, -1, x_);
    return longest(other);
  }

  Vector across(Vector vector) const {
    add_scaled(vector, -dot(vector, mode_), mode_);
    return vector;
  }

  // A step along the mode, and a few downhill across it.
  void advance(double along, int relaxations) {
    add_scaled(x_, along, mode_);
    energy_ = call(x_, forces_);
    const double trust = 0.04 * limits_.bond_length;
    for (int k = 0; k < relaxations; ++k) {
      Vector before = across(forces_);
      if (length(before) < 0.3 * std::max(std::fabs(dot(forces_, mode_)), limits_.force_norm))
        return;
      if (model_.compliance == 0) model_.compliance = 0.3 * trust / longest(before);
      Vector step = across(model_.newton_step(before));
      scale(step, std::min(1.0, trust / longest(step)));
      add_scaled(x_, 1, step);
      energy_ = call(x_, forces_);
      add_scaled(before, -1, across(forces_));
      if (const double curvature = dot(before, step); curvature > 0)
        model_.learn({std::move(step), std::move(before), curvature});
      else
        model_.history.clear();
    }
  }

  Vector hessian_times(const Vector &unit) {
    const double step = limits_.difference_step;
    Vector moved = x_, product(x_.size());
    add_scaled(moved, step, unit);
    call(moved, product);
    add_scaled(product, -1, forces_);
    scale(product, -1 / step);
    return product;
  }

  // Turns the mode toward the lowest one by conjugate gradients, and gives its curvature.
  double lower_mode(int turns) {
    Vector product = hessian_times(mode_), direction(x_.size(), 0.0);
    double curvature = dot(product, mode_), last_torque = INFINITY;
    for (int turn = 0; turn < turns; ++turn) {
      const Vector residual = across(product);
      const double torque = dot(residual, residual);
      if (torque <= 0.04 * curvature * curvature) break;  // also where there is no force
      scale(direction, torque / last_torque);
      add_scaled(direction, -1, residual);
      last_torque = torque;
      Vector unit = direction = across(direction);
      const double size = length(unit);
      if (!(size > 0)) break;
      scale(unit, 1 / size);
      const Vector other = hessian_times(unit);
      const double angle = 0.5 * std::atan2(-2 * dot(unit, product), dot(unit, other) - curvature);
      const double cosine = std::cos(angle), sine = std::sin(angle);
      scale(direction, cosine);
      add_scaled(direction, -sine * size, mode_);
      scale(mode_, cosine), add_scaled(mode_, sine, unit);
      scale(product, cosine), add_scaled(product, sine, other);
      curvature = dot(product, mode_);
      if (curvature < 0 && std::fabs(angle) < 0.03) break;
    }
    return curvature;
  }

  Vector &x_, &mode_;
  const EnergyAndForces &evaluate_;
  const SearchLimits &limits_;
  Vector forces_;
  Lbfgs model_;
  double energy_ = -INFINITY;
  int calls_ = 0;
};

}  // namespace

double search_saddle(Vector &x, Vector &mode, bool push, const EnergyAndForces &evaluate,
                     const SearchLimits &limits) {
  Search search(x, mode, evaluate, limits);
  return !push || search.push() ? search.climb() : NAN;
}

}  // namespace pyamd
