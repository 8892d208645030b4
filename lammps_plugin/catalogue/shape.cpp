#include "catalogue/shape.h"

#include <algorithm>

namespace pyamd {
namespace {

struct Frame {
  Frame(Vec3 first, Vec3 second, double hand) {
    const Vec3 normal = cross(first, second);
    axis[0] = (1 / norm(first)) * first;
    axis[2] = (1 / norm(normal)) * normal;
    axis[1] = cross(axis[2], axis[0]);
    axis[2] = hand * axis[2];
  }

  Rotation onto(const Frame &other) const {
    Rotation rotation;
    for (int k = 0; k < 3; ++k)
      rotation.row[k] =
          axis[0][k] * other.axis[0] + axis[1][k] * other.axis[1] + axis[2][k] * other.axis[2];
    return rotation;
  }

  Vec3 axis[3];
};

Vec3 any_across(Vec3 v) {
  return cross(v, std::fabs(v.x) < 0.6 * norm(v) ? Vec3{1, 0, 0} : Vec3{0, 1, 0});
}

}  // namespace

RotationFit::RotationFit(const Rotation &guess, double weight) {
  for (int k = 0; k < 3; ++k) sum_[k] = weight * guess.row[k];
}

void RotationFit::add(Vec3 from, Vec3 to) {
  for (int k = 0; k < 3; ++k) sum_[k] = sum_[k] + from[k] * to;
}

// The polar factor, by Newton's iteration with Higham's scaling.
Rotation RotationFit::best() const {
  Rotation m{{sum_[0], sum_[1], sum_[2]}};
  for (int turn = 0; turn < 30; ++turn) {
    const Vec3 minors[3] = {cross(m.row[1], m.row[2]), cross(m.row[2], m.row[0]),
                            cross(m.row[0], m.row[1])};
    const double determinant = dot(m.row[0], minors[0]), size = std::cbrt(std::fabs(determinant));
    double change = 0;
    for (int k = 0; k < 3; ++k) {
      const Vec3 next = (0.5 / size) * m.row[k] + (0.5 * size / determinant) * minors[k];
      change += square(next - m.row[k]);
      m.row[k] = next;
    }
    if (change < 1e-14) break;
  }
  return m;
}

Shape::Shape(std::vector<Vec3> vectors, double radius, double tolerance)
    : vectors_(std::move(vectors)), radius_(radius), tolerance_(tolerance) {
  for (Vec3 vector : vectors_) {
    distances_.push_back(norm(vector));
    inner_ += distances_.back() < radius;
  }
}

bool Shape::has_distances_of(const Shape &other) const {
  const std::size_t count = std::max(inner_, other.inner_);
  if (count > std::min(vectors_.size(), other.vectors_.size())) return false;
  for (std::size_t k = 0; k < count; ++k)
    if (std::fabs(distances_[k] - other.distances_[k]) > tolerance_) return false;
  return true;
}

// Pairs the atoms within `slack` times the tolerance, and improves the guess on those pairs.
std::optional<Rotation> Shape::fitted(const Shape &other, Rotation guess, double slack) const {
  const double reach = slack * tolerance_;
  // A crystal has many near fits, and the same few atoms rule out most of them.
  for (std::size_t k : telling_) {
    if (k >= inner_) continue;
    const Vec3 turned = guess(vectors_[k]);
    const auto is_partner = [&](Vec3 v) { return square(v - turned) <= reach * reach; };
    if (std::none_of(other.vectors_.begin(), other.vectors_.end(), is_partner)) return std::nullopt;
  }
  RotationFit fit(guess, 1e-2 * tolerance_ * tolerance_);
  std::size_t first = 0, paired = 0;
  for (std::size_t k = 0; k < vectors_.size(); ++k) {
    const Vec3 turned = guess(vectors_[k]);
    while (first < other.vectors_.size() && other.distances_[first] < distances_[k] - tolerance_)
      ++first;
    std::size_t j = first;
    const auto in_shell = [&] {
      return j < other.vectors_.size() && other.distances_[j] <= distances_[k] + tolerance_;
    };
    while (in_shell() && square(other.vectors_[j] - turned) > reach * reach) ++j;
    if (in_shell()) {
      fit.add(vectors_[k], other.vectors_[j]);
      paired += j < other.inner_;
    } else if (k < inner_) {
      telling_ = {k, telling_[0], telling_[1]};
      return std::nullopt;
    }
  }
  if (paired < other.inner_) return std::nullopt;
  return slack > 1 ? fitted(other, fit.best(), 1) : fit.best();
}

// `found` ends the search by returning true.
template <class Found>
void Shape::each_rotation(const Shape &other, Found found) const {
  const auto offer = [&](const Rotation &guess) {
    const auto rotation = fitted(other, guess, 2.5);
    return rotation && found(*rotation);
  };
  if (inner_ == 0) return void(offer({}));
  const auto is_across = [&](Vec3 v) {
    return square(cross(vectors_[0], v)) > 0.3 * square(vectors_[0]) * square(v);
  };
  const auto second = std::find_if(vectors_.begin(), vectors_.begin() + inner_, is_across);
  const bool is_line = second == vectors_.begin() + inner_;
  const Vec3 a = vectors_[0], b = is_line ? any_across(a) : *second;
  const Frame ours(a, b, 1);
  for (std::size_t i = 0;
       i < other.vectors_.size() && other.distances_[i] <= distances_[0] + tolerance_; ++i) {
    const Vec3 one = other.vectors_[i];
    if (is_line && offer(ours.onto(Frame(one, any_across(one), 1)))) return;
    for (std::size_t j = 0; !is_line && j < other.vectors_.size(); ++j) {
      const Vec3 two = other.vectors_[j];
      if (other.distances_[j] > norm(b) + tolerance_) break;
      if (j == i || other.distances_[j] < norm(b) - tolerance_ ||
          std::fabs(norm(one - two) - norm(a - b)) > 2 * tolerance_)
        continue;
      for (double hand : {1.0, -1.0})
        if (offer(ours.onto(Frame(one, two, hand)))) return;
    }
  }
}

std::optional<Rotation> Shape::rotation_onto(const Shape &other, const Rotation &likely) const {
  if (!has_distances_of(other)) return std::nullopt;
  std::optional<Rotation> result = fitted(other, likely, 1);
  if (!result)
    each_rotation(other, [&](const Rotation &rotation) { return result = rotation, true; });
  return result;
}

std::int64_t Shape::signature() const {
  double sum = 0;
  Vec3 moment;
  for (std::size_t k = 0; k < vectors_.size(); ++k) {
    const double weight = std::max(0.0, 1 - distances_[k] / radius_);
    sum += weight, moment = moment + (weight / radius_) * vectors_[k];
  }
  return std::llround(200 * sum) * 4096 + std::llround(400 * norm(moment));
}

std::vector<Rotation> Shape::symmetries() const {
  std::vector<Rotation> all(1);
  each_rotation(*this, [&](const Rotation &rotation) {
    const auto is_same = [&](const Rotation &known) {
      double difference = 0;
      for (int k = 0; k < 3; ++k) difference += square(known.row[k] - rotation.row[k]);
      return difference < 0.1;
    };
    if (std::none_of(all.begin(), all.end(), is_same)) all.push_back(rotation);
    return all.size() == 120;  // the icosahedron's
  });
  return all;
}

}  // namespace pyamd
