// Large arrays that start uninitialised, so that the threads which use them also fault them in.
#pragma once

#include <sys/mman.h>

#include <cstdint>
#include <cstdlib>
#include <memory>
#include <new>

namespace madbno {

template <class T>
using Buffer = std::shared_ptr<T[]>;

// Huge pages, where there are any, spare most page faults and most misses of the address cache.
template <class T>
Buffer<T> buffer(std::size_t count) {
  constexpr std::size_t kHugePage = 2 << 20;
  std::size_t bytes = count * sizeof(T) + 1;
  const bool is_large = bytes > kHugePage / 2;
  if (is_large) bytes = (bytes + kHugePage - 1) / kHugePage * kHugePage;
  void* memory = nullptr;
  if (posix_memalign(&memory, is_large ? kHugePage : 64, bytes)) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (is_large) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return Buffer<T>(static_cast<T*>(memory), [](T* p) { std::free(p); });
}

// The first of the next eight doubles that starts a cache line.
inline double* on_cache_line(double* p) {
  return p + (-reinterpret_cast<std::uintptr_t>(p) / 8) % 8;
}

}  // namespace madbno
