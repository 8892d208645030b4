#include <cstdlib>
#include <stdexcept>
#include <string>
#include <vector>

#include "simd/kernels.h"

namespace pyamd {

namespace portable {
extern const Kernels table;
}
#ifdef __x86_64__
namespace avx2 {
extern const Kernels table;
}
namespace avx512 {
extern const Kernels table;
}
#endif

static const Kernels &choose() {
  std::vector<const Kernels *> usable = {&portable::table};
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    usable.push_back(&avx2::table);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    usable.push_back(&avx512::table);
#endif
  const char *wanted = std::getenv("PYAMD_SIMD");
  if (!wanted || !*wanted) return *usable.back();
  std::string names;
  for (const Kernels *path : usable) {
    if (path->name == std::string(wanted)) return *path;
    names += (names.empty() ? "" : ", ") + std::string(path->name);
  }
  throw std::runtime_error("PYAMD_SIMD is '" + std::string(wanted) + "', but this CPU runs " +
                           names);
}

const Kernels &kernels() {
  static const Kernels &chosen = choose();
  return chosen;
}

}  // namespace pyamd
