// The positions around an atom, and how to turn or mirror them onto another atom's.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <vector>

#include "core/vec3.h"

namespace pyamd {

// It multiplies row vectors from the right.
struct Rotation {
  Vec3 row[3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};

  Vec3 operator()(Vec3 v) const { return v.x * row[0] + v.y * row[1] + v.z * row[2]; }
};

// The rotation, or rotation and mirror, that best takes each `from` to its `to`.
class RotationFit {
 public:
  // The guess settles what flat or few points leave open.
  explicit RotationFit(const Rotation &guess, double weight);
  void add(Vec3 from, Vec3 to);
  Rotation best() const;

 private:
  Vec3 sum_[3];
};

// Two shapes are alike if every atom within `radius` of either centre has a partner in the other,
// within `tolerance`. Partners may lie beyond the radius, so no shell of atoms sits on a cutoff.
class Shape {
 public:
  // The vectors reach to radius + tolerance, the shortest first.
  Shape(std::vector<Vec3> vectors, double radius, double tolerance);

  std::optional<Rotation> rotation_onto(const Shape &other, const Rotation &likely) const;
  std::vector<Rotation> symmetries() const;
  // Mostly the same for exact copies, however they are turned.
  std::int64_t signature() const;
  const std::vector<Vec3> &vectors() const { return vectors_; }

 private:
  bool has_distances_of(const Shape &other) const;
  std::optional<Rotation> fitted(const Shape &other, Rotation guess, double slack) const;
  template <class Found>
  void each_rotation(const Shape &other, Found found) const;

  std::vector<Vec3> vectors_;
  std::vector<double> distances_;
  std::size_t inner_ = 0;
  double radius_, tolerance_;
  mutable std::array<std::size_t, 3> telling_{};
};

}  // namespace pyamd
