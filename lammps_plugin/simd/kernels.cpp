#include "simd/kernels.h"

#include "simd/batch_biases.h"
#include "simd/batch_forces.h"
#include "simd/batch_motion.h"
#include "simd/eam_loops.h"
#include "simd/eam_single_loops.h"
#include "simd/lanes.h"

namespace {

pyamd::Weakest strain_bonds(const double *x, int count, const int *first, const int *second,
                            const double *inverse_length, const double *strength,
                            const double *stiffness, double *strain) {
  Vec lowest = all(__builtin_inf()), where{};
  for (int k = 0; k < count; k += W) {
    const Four a = load_records(x, first + k), b = load_records(x, second + k);
    const Vec dx = b.a - a.a, dy = b.b - a.b, dz = b.c - a.c, r2 = dx * dx + dy * dy + dz * dz;
    const Vec stretch = r2 * inverse_root(r2) * load(inverse_length + k) - 1;
    const Vec energy = load(strength + k) - load(stiffness + k) * stretch * stretch;
    store(strain + k, stretch);
    where = energy < lowest ? all(k) : where;
    lowest = lesser(energy, lowest);
  }
  int best = 0;
  for (int lane = 1; lane < W; ++lane)
    if (lowest[lane] < lowest[best]) best = lane;
  return {lowest[best], int(where[best]) + best};
}

int bonds_below(int count, const double *strain, const double *strength, const double *stiffness,
                double level, int *bonds) {
  int found = 0;
  for (int k = 0; k < count; k += W) {
    const Vec energy =
        load(strength + k) - load(stiffness + k) * load(strain + k) * load(strain + k);
    if (!any_below(energy, all(level))) continue;
    for (int lane = 0; lane < W; ++lane)
      if (energy[lane] < level) bonds[found++] = k + lane;
  }
  return found;
}

void count_passes(int count, const double *strain, double *last_strain, const double *q_squared,
                  double boost, double *centre_passes, double *edge_passes) {
  for (int k = 0; k < count; k += W) {
    const Vec now = load(strain + k), before = load(last_strain + k), edge = load(q_squared + k);
    const Vec outside = now * now >= edge ? all(1) : Vec{};
    store(centre_passes + k, load(centre_passes + k) + (now * before < 0 ? all(boost) : Vec{}));
    store(edge_passes + k, load(edge_passes + k) + (before * before < edge ? outside : Vec{}));
    store(last_strain + k, now);
  }
}

// For 0 < x <= 1, to single precision. The library's log would not vectorise.
inline float logarithm(float x) {
  const int bits = load<int>(&x), exponent = (bits - 0x3f3504f3) >> 23;
  const int mantissa_bits = bits - exponent * (1 << 23);  // between sqrt(1/2) and sqrt(2)
  const float mantissa = load<float>(&mantissa_bits), s = (mantissa - 1) / (mantissa + 1),
              s2 = s * s;
  return exponent * 0.69314718f + s * (2 + s2 * (2.f / 3 + s2 * (2.f / 5 + s2 * (2.f / 7))));
}

// Box-Muller on the SplitMix64 hash. Uniform kicks would thin the tails that rare events live in.
void gaussians(int count, const std::uint64_t *counters, std::uint64_t key, float *__restrict first,
               float *__restrict second) {
  for (int k = 0; k < count; ++k) {
    std::uint64_t bits = key + counters[k];
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    bits ^= bits >> 31;
    const int high = int(bits >> 33), low = int(bits);
    const float radius =
        __builtin_sqrtf(__builtin_fabsf(2 * logarithm((float(high) + 0.5f) * 0x1p-31f)));
    const float angle = float(low) * (3.14159265f * 0x1p-32f), a2 = angle * angle;
    const float sine =
        angle * (1 - a2 * (1.f / 6 -
                           a2 * (1.f / 120 -
                                 a2 * (1.f / 5040 - a2 * (1.f / 362880 - a2 * (1.f / 39916800))))));
    const float cosine =
        1 - a2 * (0.5f -
                  a2 * (1.f / 24 - a2 * (1.f / 720 - a2 * (1.f / 40320 - a2 * (1.f / 3628800)))));
    first[k] = radius * sine;
    second[k] = radius * cosine * float(1 - 2 * (low & 1));
  }
}

const pyamd::BatchKernels batch_table = {
    R,          pieces,          terms,          batch_densities, batch_forces, batch_move,
    batch_kick, batch_constrain, batch_restrain, batch_bias,      batch_descend};

}  // namespace

#define PYAMD_QUOTE(name) #name
#define PYAMD_NAME(name) PYAMD_QUOTE(name)

namespace pyamd::PYAMD_PATH {
extern const Kernels table = {PYAMD_NAME(PYAMD_PATH),
                              W,
                              S,
                              eam_load,
                              eam_density,
                              eam_embed,
                              eam_forces,
                              eam_single_ticks,
                              eam_single_load,
                              eam_single_density,
                              eam_single_forces,
                              strain_bonds,
                              bonds_below,
                              count_passes,
                              gaussians,
                              &batch_table};
}
