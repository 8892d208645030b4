// Dense vector arithmetic for the minimiser and the eigensolver.
#pragma once

#include <cstddef>
#include <vector>

namespace pyamd {

using Vector = std::vector<double>;

inline double dot(const Vector &a, const Vector &b) {
  // Separate partial sums let the compiler vectorise without reordering one sum.
  constexpr std::size_t ways = 8;
  double part[ways] = {}, sum = 0;
  std::size_t k = 0;
  for (; k + ways <= a.size(); k += ways)
    for (std::size_t way = 0; way < ways; ++way) part[way] += a[k + way] * b[k + way];
  for (; k < a.size(); ++k) sum += a[k] * b[k];
  for (double value : part) sum += value;
  return sum;
}

inline void add_scaled(Vector &target, double factor, const Vector &source) {
  for (std::size_t k = 0; k < target.size(); ++k) target[k] += factor * source[k];
}

inline void scale(Vector &target, double factor) {
  for (double &value : target) value *= factor;
}

}  // namespace pyamd
