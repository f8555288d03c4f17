// The choice among the instruction levels for which each hot.cpp is compiled.
#pragma once

#include <algorithm>

namespace madbno {

// The number of the best level that the processor runs, up to a cap: baseline, avx2 or avx512.
inline int level_up_to(int cap) {
  int best = 0;
#ifdef MADBNO_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
#ifdef MADBNO_EMULATE_AVX512
    best = 2;
#else
    best = __builtin_cpu_supports("avx512f") ? 2 : 1;
#endif
  }
#endif
  return std::min(best, cap);
}

}  // namespace madbno

// What has this name in the namespace of that level.
#ifdef MADBNO_X86
#define MADBNO_AT_LEVEL(name, cap)                \
  (madbno::level_up_to(cap) == 2   ? avx512::name \
   : madbno::level_up_to(cap) == 1 ? avx2::name   \
                                   : baseline::name)
#else
#define MADBNO_AT_LEVEL(name, cap) (static_cast<void>(cap), baseline::name)
#endif
