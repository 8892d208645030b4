// Follows the lowest eigenpairs of a slowly changing symmetric matrix, known only by its products.
#pragma once

#include <functional>

#include "core/linear.h"

namespace pyamd {

class LowestModes {
 public:
  using Product = std::function<void(const Vector &vector, Vector &product)>;

  struct Mode {
    Vector vector, product, before;  // the last is the vector one step earlier
    double value = 0;
  };

  // `excluded` are orthonormal vectors that the modes stay normal to.
  void reset(std::size_t size, std::vector<Vector> excluded);
  // Predicts the next step's vectors from the last two.
  void extrapolate();
  // Forgets the history and stirs the vectors, so that a search cannot miss a lower mode.
  void shake();
  // Brings the residuals of the two lowest modes below the tolerance. False if `budget` ran out.
  bool solve(const Product &multiply, double tolerance, int &budget);
  // Solves (lowest eigenvalue - matrix) response = source, normal to the two lowest modes.
  bool respond(const Product &multiply, const Vector &source, double tolerance, int &budget);

  const Mode &operator[](int k) const { return modes_[k]; }
  const Vector &response() const { return response_; }

 private:
  void project(Vector &vector, int modes) const;
  void rotate_to_diagonal();
  double residual(int k, Vector &out) const;
  void descend(int k, const Product &multiply, double tolerance, int most, int &budget);

  // A third mode is followed loosely, to take over when it crosses the second.
  static constexpr int followed = 3;
  Mode modes_[followed];
  std::vector<Vector> excluded_;
  Vector response_, response_before_, slope_, direction_, image_;
};

}  // namespace pyamd
