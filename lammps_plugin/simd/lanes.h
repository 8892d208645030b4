// A vector of doubles, and the few operations that differ between instruction paths.
//
// Only kernels.cpp includes this. Everything here and there has internal linkage and uses no
// library template: the linker could otherwise hand one path's code to a CPU that lacks it.
#pragma once

#include <cstring>

#if defined(__AVX2__)
// GCC 12 warns of the deliberately undefined vectors in its own headers.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

namespace {

#if defined(__AVX512F__)
constexpr int W = 8;
#elif defined(__AVX2__)
constexpr int W = 4;
#else
constexpr int W = 2;
#endif

typedef double Vec __attribute__((vector_size(8 * W)));
typedef int Ints __attribute__((vector_size(4 * W)));

struct Four {
  Vec a, b, c, d;
};

template <class V, class T>
inline V load(const T *from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}
inline Vec load(const double *from) { return load<Vec, double>(from); }

template <class V, class T>
inline void store(T *to, V value) {
  std::memcpy(to, &value, sizeof value);
}

inline Vec all(double value) { return value - Vec{}; }
inline Vec to_double(Ints value) { return __builtin_convertvector(value, Vec); }
inline Ints truncate(Vec value) { return __builtin_convertvector(value, Ints); }

inline double total(Vec value) {
  double sum = 0;
  for (int lane = 0; lane < W; ++lane) sum += value[lane];
  return sum;
}

// lesser and greater give their second argument where the first is NaN.
#if defined(__AVX512F__)

inline Vec lesser(Vec a, Vec b) { return _mm512_min_pd(a, b); }
inline Vec greater(Vec a, Vec b) { return _mm512_max_pd(a, b); }
inline bool any_below(Vec a, Vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ) != 0; }

inline Vec inverse_root(Vec x) {
  // One fourth-order step takes the 14-bit estimate to full precision.
  const Vec y = _mm512_rsqrt14_pd(x), e = 1 - x * y * y;
  return y + y * e * (0.5 + e * (0.375 + e * 0.3125));
}

inline Vec two_records(const double *low, const double *high) {
  return _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd(low)), _mm256_loadu_pd(high), 1);
}

// Four doubles from each offset, as four vectors.
inline Four load_records(const double *base, const int *at) {
  const Vec r02 = two_records(base + at[0], base + at[2]),
            r13 = two_records(base + at[1], base + at[3]);
  const Vec r46 = two_records(base + at[4], base + at[6]),
            r57 = two_records(base + at[5], base + at[7]);
  const Vec ac0 = _mm512_unpacklo_pd(r02, r13), bd0 = _mm512_unpackhi_pd(r02, r13);
  const Vec ac1 = _mm512_unpacklo_pd(r46, r57), bd1 = _mm512_unpackhi_pd(r46, r57);
  return {_mm512_shuffle_f64x2(ac0, ac1, 0x88), _mm512_shuffle_f64x2(bd0, bd1, 0x88),
          _mm512_shuffle_f64x2(ac0, ac1, 0xdd), _mm512_shuffle_f64x2(bd0, bd1, 0xdd)};
}

// Adds (a, b, c) to the record at each offset, which may repeat. The fourth double gets junk.
inline void add_to_records(double *base, const int *at, Vec a, Vec b, Vec c) {
  const Vec even = _mm512_unpacklo_pd(a, b), odd = _mm512_unpackhi_pd(a, b);
  const auto add = [&](Vec ab, int k, int first, int second) {
    const __m512i pick =
        _mm512_setr_epi64(k, k + 1, 8 + first, 8 + first, k + 2, k + 3, 8 + second, 8 + second);
    const Vec both = _mm512_permutex2var_pd(ab, pick, c);
    double *low = base + at[first], *high = base + at[second];
    _mm256_storeu_pd(low, _mm256_loadu_pd(low) + _mm512_castpd512_pd256(both));
    _mm256_storeu_pd(high, _mm256_loadu_pd(high) + _mm512_extractf64x4_pd(both, 1));
  };
  add(even, 0, 0, 2);
  add(odd, 0, 1, 3);
  add(even, 4, 4, 6);
  add(odd, 4, 5, 7);
}

#elif defined(__AVX2__)

inline Vec lesser(Vec a, Vec b) { return _mm256_min_pd(a, b); }
inline Vec greater(Vec a, Vec b) { return _mm256_max_pd(a, b); }
inline bool any_below(Vec a, Vec b) { return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_LT_OQ)); }
inline Vec inverse_root(Vec x) { return 1 / _mm256_sqrt_pd(x); }

inline Four load_records(const double *base, const int *at) {
  const auto halves = [&](int low, int high, int k) {
    return _mm256_loadu2_m128d(base + at[high] + k, base + at[low] + k);
  };
  const Vec ab02 = halves(0, 2, 0), ab13 = halves(1, 3, 0);
  const Vec cd02 = halves(0, 2, 2), cd13 = halves(1, 3, 2);
  return {_mm256_unpacklo_pd(ab02, ab13), _mm256_unpackhi_pd(ab02, ab13),
          _mm256_unpacklo_pd(cd02, cd13), _mm256_unpackhi_pd(cd02, cd13)};
}

inline void add_to_records(double *base, const int *at, Vec a, Vec b, Vec c) {
  const Vec even = _mm256_unpacklo_pd(a, b), odd = _mm256_unpackhi_pd(a, b);
  const Vec c_odd = _mm256_unpackhi_pd(c, c);
  const auto add = [&](int lane, Vec record) {
    store(base + at[lane], load(base + at[lane]) + record);
  };
  add(0, _mm256_permute2f128_pd(even, c, 0x20));
  add(1, _mm256_permute2f128_pd(odd, c_odd, 0x20));
  add(2, _mm256_permute2f128_pd(even, c, 0x31));
  add(3, _mm256_permute2f128_pd(odd, c_odd, 0x31));
}

#else

inline Vec lesser(Vec a, Vec b) { return a < b ? a : b; }
inline Vec greater(Vec a, Vec b) { return a > b ? a : b; }
inline bool any_below(Vec a, Vec b) { return (a[0] < b[0]) | (a[1] < b[1]); }
inline Vec inverse_root(Vec x) { return 1 / Vec{__builtin_sqrt(x[0]), __builtin_sqrt(x[1])}; }

inline Four load_records(const double *base, const int *at) {
  const double *p = base + at[0], *q = base + at[1];
  return {Vec{p[0], q[0]}, Vec{p[1], q[1]}, Vec{p[2], q[2]}, Vec{p[3], q[3]}};
}

inline void add_to_records(double *base, const int *at, Vec a, Vec b, Vec c) {
  for (int lane = 0; lane < W; ++lane) {
    double *record = base + at[lane];
    record[0] += a[lane], record[1] += b[lane], record[2] += c[lane];
  }
}

#endif

}  // namespace
