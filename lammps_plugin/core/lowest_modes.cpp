#include "core/lowest_modes.h"

#include <algorithm>
#include <cmath>
#include <random>

namespace pyamd {
namespace {

void rotate(Vector &a, Vector &b, double angle) {
  const double c = std::cos(angle), s = std::sin(angle);
  for (std::size_t k = 0; k < a.size(); ++k) {
    const double first = a[k];
    a[k] = c * first + s * b[k];
    b[k] = c * b[k] - s * first;
  }
}

// The angle from the first toward the second of two unit vectors at which the quotient is lowest.
double best_angle(double first, double coupling, double second) {
  return 0.5 * std::atan2(-2 * coupling, second - first);
}

void step_ahead(Vector &now, Vector &before) {
  for (std::size_t k = 0; k < now.size(); ++k) {
    const double present = now[k];
    now[k] += present - before[k];
    before[k] = present;
  }
}

}  // namespace

void LowestModes::reset(std::size_t size, std::vector<Vector> excluded) {
  excluded_ = std::move(excluded);
  for (Mode &mode : modes_) mode.vector = mode.product = mode.before = Vector(size, 0.0);
  response_ = response_before_ = slope_ = direction_ = image_ = Vector(size, 0.0);
}

void LowestModes::extrapolate() {
  for (Mode &mode : modes_) {
    // A vector that turned this far did so in a crossing, which is over.
    if (dot(mode.vector, mode.before) < 0.98) mode.before = mode.vector;
    step_ahead(mode.vector, mode.before);
  }
  if (dot(response_before_, response_before_) == 0) response_before_ = response_;
  step_ahead(response_, response_before_);
}

void LowestModes::shake() {
  std::mt19937 random(1);
  const double size = 0.5 / std::sqrt(double(response_.size()));
  for (Mode &mode : modes_) {
    for (double &part : mode.vector) part += size * (double(random()) / double(random.max()) - 0.5);
    std::fill(mode.before.begin(), mode.before.end(), 0.0);
  }
  for (Vector *vector : {&response_, &response_before_})
    std::fill(vector->begin(), vector->end(), 0.0);
}

void LowestModes::project(Vector &vector, int modes) const {
  for (const Vector &other : excluded_) add_scaled(vector, -dot(vector, other), other);
  for (int k = 0; k < modes; ++k)
    add_scaled(vector, -dot(vector, modes_[k].vector), modes_[k].vector);
}

// Jacobi rotations among the followed modes, which leave them in rising order.
void LowestModes::rotate_to_diagonal() {
  for (int sweep = 0; sweep < 8; ++sweep) {
    double largest = 0;
    for (int i = 0; i < followed; ++i)
      for (int j = i + 1; j < followed; ++j) {
        Mode &a = modes_[i], &b = modes_[j];
        const double angle = best_angle(dot(a.vector, a.product), dot(a.vector, b.product),
                                        dot(b.vector, b.product));
        rotate(a.vector, b.vector, angle);
        rotate(a.product, b.product, angle);
        rotate(a.before, b.before,
               angle);  // so that the prediction is of the space, not of the mixing
        largest = std::max(largest, std::fabs(angle));
      }
    if (largest < 1e-3) break;
  }
  for (Mode &mode : modes_) mode.value = dot(mode.vector, mode.product);
}

double LowestModes::residual(int k, Vector &out) const {
  out = modes_[k].product;
  project(out, followed);
  return dot(out, out);
}

// Conjugate gradients on the Rayleigh quotient, each line minimum exact.
void LowestModes::descend(int k, const Product &multiply, double tolerance, int most, int &budget) {
  Mode &mode = modes_[k];
  double last = 0, length = 0;
  for (int turn = 0; turn < most && budget > 0; ++turn, --budget) {
    const double squared = residual(k, slope_);
    if (!(squared > tolerance * tolerance)) break;
    scale(direction_, turn ? length * squared / last : 0);
    add_scaled(direction_, -1, slope_);
    project(direction_, followed);
    last = squared;
    length = std::sqrt(dot(direction_, direction_));
    scale(direction_, 1 / length);
    multiply(direction_, image_);
    const double angle = best_angle(dot(mode.vector, mode.product), dot(direction_, mode.product),
                                    dot(direction_, image_));
    rotate(mode.vector, direction_, angle);
    rotate(mode.product, image_, angle);
  }
}

bool LowestModes::solve(const Product &multiply, double tolerance, int &budget) {
  for (int k = 0; k < followed; ++k, --budget) {
    Mode &mode = modes_[k];
    project(mode.vector, k);
    scale(mode.vector, 1 / std::sqrt(dot(mode.vector, mode.vector)));
    multiply(mode.vector, mode.product);
  }
  rotate_to_diagonal();
  constexpr int restart_after = 100;
  while (true) {
    const int before = budget;
    for (int k = 0; k < followed; ++k)
      descend(k, multiply, k < 2 ? tolerance : 4 * tolerance,
              k < 2 ? restart_after : std::max(3, budget / 40), budget);
    if (budget < before) rotate_to_diagonal();
    const double worst = std::max(residual(0, slope_), residual(1, slope_));
    if (worst <= 1.5 * tolerance * tolerance) return true;
    if (budget <= 0 || budget == before) return false;
  }
}

bool LowestModes::respond(const Product &multiply, const Vector &source, double tolerance,
                          int &budget) {
  const auto apply = [&](const Vector &vector) {
    multiply(vector, image_);
    add_scaled(image_, -modes_[0].value, vector);
    project(image_, 2);
    --budget;
  };
  project(response_, 2);
  slope_ = source;
  project(slope_, 2);
  if (dot(response_, response_) > 0) {
    apply(response_);
    add_scaled(slope_, 1, image_);
  }
  double last = 0;
  for (int turn = 0;; ++turn) {
    const double squared = dot(slope_, slope_);
    if (squared <= tolerance * tolerance) return true;
    if (budget <= 0) return false;
    scale(direction_, turn ? squared / last : 0);
    add_scaled(direction_, -1, slope_);
    last = squared;
    apply(direction_);
    const double curvature = dot(direction_, image_);
    if (!(curvature > 0)) return false;
    add_scaled(response_, squared / curvature, direction_);
    add_scaled(slope_, squared / curvature, image_);
  }
}

}  // namespace pyamd
