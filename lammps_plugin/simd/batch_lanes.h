// A vector with one replica in each lane, and the few operations that differ between paths.
// As lanes.h, it is part of kernels.cpp.
#pragma once

#include "simd/batch_kernels.h"
#include "simd/lanes.h"

namespace {

// A permutation picks among one vector's worth of pieces, which must span a pair's vibration: an
// octave of r² does. Wider pieces need more powers.
#if defined(__AVX512F__)
constexpr int R = 16, piece_bits = 4, terms = 3;
#elif defined(__AVX2__)
constexpr int R = 8, piece_bits = 3, terms = 4;
#else
constexpr int R = 4, piece_bits = 4, terms = 3;
#endif
constexpr int pieces = 1 << piece_bits, row = pieces * pyamd::octaves;

typedef float Real __attribute__((vector_size(4 * R)));
typedef int Whole __attribute__((vector_size(4 * R)));
typedef unsigned Bits __attribute__((vector_size(4 * R)));

inline Real each(float value) { return value - Real{}; }
inline Real least(Real a, Real b) { return a < b ? a : b; }
inline Real most(Real a, Real b) { return a > b ? a : b; }
inline Real *vectors(float *values) { return reinterpret_cast<Real *>(values); }
inline const Real *vectors(const float *values) { return reinterpret_cast<const Real *>(values); }

#if defined(__AVX512F__)

inline bool any_less(Real a, Real b) { return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ); }
inline bool any_outside(Whole at) {
  return _mm512_test_epi32_mask(__m512i(at), __m512i(~(R - 1) + Whole{}));
}
inline Real picked(const float *window, Whole at) {
  return _mm512_permutexvar_ps(__m512i(at), _mm512_loadu_ps(window));
}
inline Real root(Real value) { return _mm512_sqrt_ps(value); }

#elif defined(__AVX2__)

inline bool any_less(Real a, Real b) { return _mm256_movemask_ps(Real(a < b)); }
inline bool any_outside(Whole at) {
  return !_mm256_testz_si256(__m256i(at), __m256i(~(R - 1) + Whole{}));
}
inline Real picked(const float *window, Whole at) {
  return _mm256_permutevar8x32_ps(_mm256_loadu_ps(window), __m256i(at));
}
inline Real root(Real value) { return _mm256_sqrt_ps(value); }

#else

inline bool any_less(Real a, Real b) {
  const Whole less = a < b;
  return less[0] | less[1] | less[2] | less[3];
}
inline Real root(Real value) {
  for (int lane = 0; lane < R; ++lane) value[lane] = __builtin_sqrtf(value[lane]);
  return value;
}

#endif

inline Whole piece_of(Real y) {
  return Whole(Bits(y) >> (23 - piece_bits)) - (128 - pyamd::octaves) * pieces;
}

// Of curves that lie one after another in a table, with N powers each. Beyond it they are zero.
template <int count, int N>
[[gnu::always_inline]] inline void evaluate(const float *table, [[maybe_unused]] int window, Real y,
                                            Real (&values)[count]) {
  const Real t = Real((Bits(y) << piece_bits & 0x007fffff) | 0x3f800000);
  const Whole piece = piece_of(y);
  const auto horner = [&](int curve, auto coefficient) {
    Real sum = coefficient(table + (curve * N + N - 1) * row);
#pragma GCC unroll 8
    for (int power = N - 2; power >= 0; --power)
      sum = sum * t + coefficient(table + (curve * N + power) * row);
    return sum;
  };
#if defined(__AVX2__)
  const Whole at = piece - window;
#pragma GCC unroll 8
  for (int curve = 0; curve < count; ++curve)
    values[curve] = horner(curve, [&](const float *own) { return picked(own + window, at); });
  if (__builtin_expect(!any_outside(at), 1)) return;
  for (int curve = 0; curve < count; ++curve) values[curve] = Bits(at) < R ? values[curve] : Real{};
  for (int start = window % R - R; start < row; start += R) {
    const int first = start < 0 ? 0 : start > row - R ? row - R : start;
    const Whole there = piece - first, is_there = Bits(there) < R;
    if (start == window || !any_less(Real{}, is_there ? each(1) : Real{})) continue;
    for (int curve = 0; curve < count; ++curve)
      values[curve] =
          is_there ? horner(curve, [&](const float *own) { return picked(own + first, there); })
                   : values[curve];
  }
#else
  const Whole at = Bits(piece) < row ? piece : row - 1 + Whole{};
  for (int curve = 0; curve < count; ++curve)
    values[curve] = horner(curve, [&](const float *own) {
      return Real{own[at[0]], own[at[1]], own[at[2]], own[at[3]]};
    });
#endif
}

// To single precision, from 1e-22 to 1e35. The library's would not vectorise.
inline Real exponential(Real x) {
  const Real power = least(most(x, each(-50)), each(80)) * 1.44269504f;
  const Whole whole = __builtin_convertvector(power + 127.5f, Whole);
  const Real r = (power - __builtin_convertvector(whole - 127, Real)) * 0.69314718f;
  const Real series = 1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f)));
  return Real(whole << 23) * (1 + r * (1 + r * (0.5f + r * series)));
}

struct Triple {
  Real x, y, z;

  static Triple of(const float *v) { return {each(v[0]), each(v[1]), each(v[2])}; }
  template <class Vector>
  static Triple of_parts(const Vector &v) {
    return {each(v.x), each(v.y), each(v.z)};
  }
  Triple operator+(Triple b) const { return {x + b.x, y + b.y, z + b.z}; }
  Triple operator-(Triple b) const { return {x - b.x, y - b.y, z - b.z}; }
  Triple operator*(Triple b) const { return {x * b.x, y * b.y, z * b.z}; }
  Triple operator*(Real s) const { return {x * s, y * s, z * s}; }
  void operator+=(Triple b) { *this = *this + b; }
  void operator-=(Triple b) { *this = *this - b; }
};

inline Real inner(Triple a, Triple b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

struct Record {
  Triple vector;
  Real scalar;
};

inline Triple *triples(float *values) { return reinterpret_cast<Triple *>(values); }
inline const Triple *triples(const float *values) {
  return reinterpret_cast<const Triple *>(values);
}
inline Record *records(float *values) { return reinterpret_cast<Record *>(values); }

}  // namespace
