// A vector that starts on a cache line, so that records and table rows never straddle two.
// A large one asks for huge pages, or address translation would slow the loops of a big system.
#pragma once

#include <sys/mman.h>

#include <cstdint>
#include <new>
#include <vector>

namespace pyamd {

inline void ask_for_huge_pages([[maybe_unused]] void *start, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t page = 2 << 20;
  const std::size_t skipped = -reinterpret_cast<std::uintptr_t>(start) % page;
  if (bytes >= skipped + page)  // a refusal costs only speed
    madvise(static_cast<char *>(start) + skipped, (bytes - skipped) / page * page, MADV_HUGEPAGE);
#endif
}

template <class T>
struct CacheLineAllocator {
  using value_type = T;
  static constexpr std::align_val_t line{64};

  CacheLineAllocator() = default;
  template <class Other>
  CacheLineAllocator(const CacheLineAllocator<Other> &) {}
  T *allocate(std::size_t count) {
    void *start = ::operator new(count * sizeof(T), line);
    ask_for_huge_pages(start, count * sizeof(T));
    return static_cast<T *>(start);
  }
  void deallocate(T *start, std::size_t) { ::operator delete(start, line); }
  bool operator==(const CacheLineAllocator &) const { return true; }
  bool operator!=(const CacheLineAllocator &) const { return false; }
};

template <class T>
using Aligned = std::vector<T, CacheLineAllocator<T>>;

}  // namespace pyamd
