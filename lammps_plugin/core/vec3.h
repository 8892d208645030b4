#pragma once

#include <cmath>

namespace pyamd {

struct Vec3 {
  double x = 0, y = 0, z = 0;

  static Vec3 at(const double *p) { return {p[0], p[1], p[2]}; }
  void store(double *p) const { p[0] = x, p[1] = y, p[2] = z; }
  void add_to(double *p) const { p[0] += x, p[1] += y, p[2] += z; }
  double operator[](int axis) const { return axis == 0 ? x : axis == 1 ? y : z; }
};

inline Vec3 operator+(Vec3 a, Vec3 b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
inline Vec3 operator-(Vec3 a, Vec3 b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
inline Vec3 operator*(double s, Vec3 a) { return {s * a.x, s * a.y, s * a.z}; }
inline double dot(Vec3 a, Vec3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
inline double square(Vec3 a) { return dot(a, a); }
inline double norm(Vec3 a) { return std::sqrt(square(a)); }
inline Vec3 cross(Vec3 a, Vec3 b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

}  // namespace pyamd
