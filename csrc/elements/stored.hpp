// Products with stored blocks of floats or doubles, in double precision. For hot.cpp only.
#pragma once

#include "segment.hpp"

namespace madbno::elements {
namespace {

using Singles = float __attribute__((vector_size(4 * kLanes), aligned(4)));

MADBNO_INLINE Vec read(const double* p) { return vec_at(const_cast<double*>(p)); }
MADBNO_INLINE Vec read(const float* p) {
#if defined(__AVX512F__) && MADBNO_LANES == 8  // GCC would convert the two halves one by one.
  return Vec(_mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(p)));
#elif defined(__AVX__) && MADBNO_LANES == 4
  return Vec(_mm256_cvtps_pd(_mm_loadu_ps(p)));
#else
  return __builtin_convertvector(*reinterpret_cast<const Singles*>(p), Vec);
#endif
}

MADBNO_INLINE double sum_of(const Vec& v) {
  double pairs[2] = {v[0], v[1]};
  for (int l = 2; l < kLanes; ++l) pairs[l % 2] += v[l];
  return pairs[0] + pairs[1];
}

// A `Width` of 0 stands for any number of vectors in a row.
template <int Width>
void both_ways(const Link* links, int length, int columns, const double* x, double* y) {
  constexpr int kMost = Width ? Width : (kModes + kLanes - 1) / kLanes;
  const int width = Width ? Width : (columns + kLanes - 1) / kLanes;
  Vec given[kMost] = {}, sums[kMost] = {};
  Bits is_entry;
  for (int j = 0; j < columns; ++j) given[j / kLanes][j % kLanes] = x[j];
  for (int l = 0; l < kLanes; ++l) is_entry[l] = -std::uint64_t((width - 1) * kLanes + l < columns);
  for (const Link* link = links; link != links + length; ++link) {
    const auto add = [&](const auto* row) {
      for (int i = 0; i < link->rows; ++i, row += columns) {
        const double factor = link->share * link->x[i];
        Vec products{};
        for (int k = 0; k < width; ++k) {
          Vec entries = read(row + k * kLanes);
          if (k + 1 == width) entries = Vec(Bits(entries) & is_entry);
          sums[k] += entries * factor, products += entries * given[k];
        }
        link->y[i] += link->share * sum_of(products);
      }
    };
    link->is_single ? add(static_cast<const float*>(link->entries))
                    : add(static_cast<const double*>(link->entries));
  }
  for (int j = 0; j < columns; ++j) y[j] += sums[j / kLanes][j % kLanes];
}

void any_both_ways(const Link* links, int length, int columns, const double* x, double* y) {
  constexpr decltype(&any_both_ways) by_width[] = {both_ways<0>, both_ways<1>, both_ways<2>,
                                                   both_ways<3>, both_ways<4>};
  const int width = (columns + kLanes - 1) / kLanes;
  by_width[width > 4 ? 0 : width](links, length, columns, x, y);
}

// out[d][i] = rows[i] · x[d], for so many rows and densities.
template <int Rows, int Count, class T>
MADBNO_INLINE void dots(const T* rows, const Stored& block, const double* x, std::size_t stride,
                        double* out) {
  const int height = block.height, length = block.length;
  const std::size_t apart = block.stride;
  constexpr int kSums = (Rows * Count + kLanes - 1) / kLanes * kLanes;
  Vec sums[kSums] = {};
  for (int n = 0; n < length; n += kLanes) {
#pragma GCC unroll 8
    for (int l = 0; l < Rows * Count; ++l)
      sums[l] += read(rows + l % Rows * apart + n) * read(x + l / Rows * stride + n);
  }
#pragma GCC unroll 4
  for (int l = 0; l < kSums; l += kLanes) {
    madbno::transpose(sums + l);
#pragma GCC unroll 8
    for (int k = 1; k < kLanes; ++k) sums[l] += sums[l + k];
  }
#pragma GCC unroll 8
  for (int l = 0; l < Rows * Count; ++l)
    out[l / Rows * height + l % Rows] = sums[l / kLanes * kLanes][l % kLanes];
}

// y[d] += Σ factors[d][i] × rows[i], for so many densities and vectors at a time.
template <int Count, int Vectors, class T>
MADBNO_INLINE void sums(const T* rows, const Stored& block, const double* factors, double* y,
                        std::size_t stride) {
  const int height = block.height, length = block.length;
  const std::size_t apart = block.stride;
  for (int n = 0; n < length; n += Vectors * kLanes) {
    Vec own[Count * Vectors];
#pragma GCC unroll 8
    for (int l = 0; l < Count * Vectors; ++l)
      own[l] = read(y + l / Vectors * stride + n + l % Vectors * kLanes);
    for (int i = 0; i < height; ++i) {
#pragma GCC unroll 8
      for (int l = 0; l < Count * Vectors; ++l) {
        own[l] +=
            read(rows + i * apart + n + l % Vectors * kLanes) * factors[l / Vectors * height + i];
      }
    }
#pragma GCC unroll 8
    for (int l = 0; l < Count * Vectors; ++l)
      vec_at(y + l / Vectors * stride + n + l % Vectors * kLanes) = own[l];
  }
}

// Call use(entries, first density, a constant with their number) for groups of up to four.
template <class Use>
MADBNO_INLINE void in_groups(const Stored& block, int densities, Use&& use) {
  const auto each = [&](const auto* entries) {
    int d = 0;
    for (; d + 4 <= densities; d += 4) use(entries, d, std::integral_constant<int, 4>());
    if (densities - d == 3) use(entries, d, std::integral_constant<int, 3>());
    if (densities - d == 2) use(entries, d, std::integral_constant<int, 2>());
    if (densities - d == 1) use(entries, d, std::integral_constant<int, 1>());
  };
  block.is_single ? each(static_cast<const float*>(block.entries))
                  : each(static_cast<const double*>(block.entries));
}

void any_dots(const Stored& block, const double* x, std::size_t stride, int densities,
              double* out) {
  const int height = block.height;
  const std::size_t apart = block.stride;
  in_groups(block, densities, [&](const auto* rows, int d, auto group) {
    constexpr int kCount = decltype(group)::value, kRows = kCount > 2 ? 2 : 4;
    int i = 0;
    for (; i + kRows <= height; i += kRows)
      dots<kRows, kCount>(rows + i * apart, block, x + d * stride, stride, out + d * height + i);
    for (; i < height; ++i)
      dots<1, kCount>(rows + i * apart, block, x + d * stride, stride, out + d * height + i);
  });
}

void any_sums(const Stored& block, const double* factors, int densities, double* y,
              std::size_t stride) {
  in_groups(block, densities, [&](const auto* rows, int d, auto group) {
    constexpr int kCount = decltype(group)::value, kVectors = kCount > 2 || kLanes > 4 ? 2 : 4;
    sums<kCount, kVectors>(rows, block, factors + d * block.height, y + d * stride, stride);
  });
}

}  // namespace
}  // namespace madbno::elements
