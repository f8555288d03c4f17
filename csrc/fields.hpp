// Laplace's fields of sources at targets that may be anchored, summed or kept apart. For hot.cpp
// only. madbno/summation/_cpu.py does the same for every other equation.
#pragma once

#include "green.hpp"

namespace madbno {
namespace {

// Pairs closer than 1e-100 count as coincident, so that no power of r overflows.
constexpr double kLeastSquare = 1e-200;

// The targets of a block, whose coordinates and sums stay in the L1 cache.
constexpr std::size_t kFieldBlock = 256;

MADBNO_INLINE void store(const Pack& x, double* to, std::size_t count) {
  if (count >= kPack) {
    vec_at(to) = x.a, vec_at(to + kLanes) = x.b;
  } else {
    for (std::size_t i = 0; i < count; ++i) to[i] = lane(x, i);
  }
}

template <class G, bool Split, bool Dipoles, bool Gradient>
void fields_of(const Pairs& job) {
  constexpr int dim = G::dim, coordinates = Split ? 2 * dim : dim, rows = Gradient ? 1 + dim : 1;
  Pack x[kFieldBlock / kPack][coordinates], sums[kFieldBlock / kPack][rows];
  for (std::size_t start = job.lo; start < job.hi; start += kFieldBlock) {
    const std::size_t count = job.hi - start < kFieldBlock ? job.hi - start : kFieldBlock,
                      packs = (count + kPack - 1) / kPack;
    for (std::size_t t = 0; t < packs; ++t) {
      for (int i = 0; i < coordinates; ++i) {
        double* own = job.targets.data + i * job.targets.stride + start + t * kPack;
        x[t][i] = load(own, count - t * kPack, *own);
      }
      for (int i = 0; i < rows; ++i) sums[t][i] = 0.0;
    }
    const std::size_t n = job.sources.stride;
    for (std::size_t j = 0; j < n; ++j) {
      double y[coordinates], p[dim];
      for (int i = 0; i < coordinates; ++i) y[i] = job.sources.data[i * n + j];
      for (int i = 0; i < dim; ++i) p[i] = Dipoles ? job.dipoles[i * n + j] : 0;
      const double q = job.charges ? job.charges[j] : 0;
      const bool writes = !job.is_summed || j + 1 == n;
      double* out = job.out + (job.is_summed ? 0 : j) * job.targets.stride + start;
      for (std::size_t t = 0; t < packs; ++t) {
        Pack d[dim], r2 = 0.0, along = 0.0, field[rows];
#pragma GCC unroll 3
        for (int i = 0; i < dim; ++i) {
          d[i] = x[t][i] - y[i];
          if constexpr (Split) d[i] += x[t][dim + i] - y[dim + i];
          r2 = i ? r2 + d[i] * d[i] : d[i] * d[i];
          if constexpr (Dipoles) along += d[i] * -p[i];
        }
        const Values<Pack> g = G::at(r2, 0);
        field[0] = g.value * q;
        if constexpr (Dipoles) field[0] += g.slope * along;
        if constexpr (Gradient) {
          Pack radial = g.slope * q;
          if constexpr (Dipoles) radial += g.bend * (along * g.inverse);
#pragma GCC unroll 3
          for (int i = 0; i < dim; ++i) {
            field[1 + i] = radial * d[i];
            if constexpr (Dipoles) field[1 + i] += g.slope * -p[i];
          }
        }
        const Mask counts = Pack(kLeastSquare) < r2;
#pragma GCC unroll 4
        for (int i = 0; i < rows; ++i) {
          const Pack sum = sums[t][i] + select(counts, field[i], 0.0);
          if (writes) {
            store(sum, out + i * job.row_stride + t * kPack, count - t * kPack);
          } else {
            sums[t][i] = sum;
          }
        }
      }
    }
  }
}

template <class G, bool... Flags>
void fields_with(const Pairs& job) {
  constexpr std::size_t known = sizeof...(Flags);
  if constexpr (known == 3) {
    fields_of<G, Flags...>(job);
  } else if (known == 0 ? job.is_split : known == 1 ? job.dipoles != nullptr : job.gradient) {
    fields_with<G, Flags..., true>(job);
  } else {
    fields_with<G, Flags..., false>(job);
  }
}

void laplace_fields(const Pairs& job) {
  job.dim == 2 ? fields_with<Laplace2>(job) : fields_with<Laplace3>(job);
}

}  // namespace
}  // namespace madbno
