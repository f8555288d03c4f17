// Translations of expansions, with one expansion in each lane. For hot.cpp only.
//
// The two vectors of a pack hold the real and the imaginary parts, or twice as many real ones.
#pragma once

#include "hot.hpp"
#include "simd.hpp"

namespace madbno {
namespace {

MADBNO_INLINE void band_product(const Block& block, const double* band, const Pack* in,
                                Pack* sums) {
  for (int i = 0; i < kBand; ++i) sums[i] = 0.0;
  for (int j = 0; j < block.width; ++j, band += kBand) {
    const Pack x = in[block.columns[j]];
    for (int i = 0; i < kBand; ++i) sums[i] += x * band[i];
  }
}

inline void apply(const Stage& stage, const Pack* in, Pack* out) {
  for (const Block* block = stage.blocks; block < stage.blocks + stage.count; ++block) {
    const int bands = (block->height + kBand - 1) / kBand;
    for (int first = 0; first < block->height; first += kBand) {
      const double* band = block->matrix + first * block->width;
      Pack sums[kBand];
      band_product(*block, band, in, sums);
      if (block->is_complex) {
        Pack other[kBand];
        band_product(*block, band + bands * kBand * block->width, in, other);
        for (int i = 0; i < kBand; ++i) sums[i] = {sums[i].a - other[i].b, sums[i].b + other[i].a};
      }
#pragma GCC unroll 4
      for (int i = 0; i < kBand; ++i) {
        if (first + i < block->height) out[block->rows[first + i]] = sums[i];
      }
    }
  }
}

MADBNO_INLINE void turn(const Turn* turns, int count, double sign, Pack* x) {
  for (const Turn* t = turns; t < turns + count; ++t) {
    const Pack c = x[t->first], s = x[t->second], cos = t->cos, sin = sign * t->sin;
    x[t->first] = c * cos + s * sin;
    x[t->second] = s * cos - c * sin;
  }
}

inline void translate(const Translation& op, int parts, const Move* moves, std::size_t count,
                      Rows in, Rows out, double* scratch) {
  const int size = (op.size_in > op.size_out ? op.size_in : op.size_out) + kPadding;
  Pack *x = reinterpret_cast<Pack*>(scratch), *y = x + size;
  double* spare = reinterpret_cast<double*>(y + size);  // Where unused lanes write.
  for (int c = 0; c < size; ++c) spare[c] = 0;
  for (std::size_t first = 0; first < count; first += kPack / parts) {
    double *from[kPack], *to[kPack];
    for (int i = 0; i < kPack; ++i) {
      const std::size_t move = first + (parts == 2 ? i % kLanes : i),
                        part = parts == 2 ? i / kLanes : 0;
      const bool used = move < count;
      from[i] = in.data + (std::size_t(moves[used ? move : first].from) * parts + part) * in.stride;
      to[i] = used ? out.data + (std::size_t(moves[move].to) * parts + part) * out.stride : spare;
    }
    for (int c = 0; c < op.size_in; c += kLanes) {
      Vec a[kLanes], b[kLanes];
      for (int i = 0; i < kLanes; ++i)
        a[i] = vec_at(from[i] + c), b[i] = vec_at(from[kLanes + i] + c);
      transpose(a), transpose(b);
      for (int i = 0; i < kLanes; ++i) x[c + i] = {a[i], b[i]};
    }
    turn(op.turns, op.turns_in, 1, x);
    if (op.tilt.count) {
      apply(op.tilt, x, y);
      apply(op.shift, y, x);
      apply(op.untilt, x, y);
    } else {
      apply(op.shift, x, y);
    }
    turn(op.turns, op.turns_out, -1, y);
    for (int c = op.size_out; c % kLanes; ++c) y[c] = 0.0;
    for (int c = 0; c < op.size_out; c += kLanes) {
      Vec a[kLanes], b[kLanes];
      for (int i = 0; i < kLanes; ++i) a[i] = y[c + i].a, b[i] = y[c + i].b;
      transpose(a), transpose(b);
      for (int i = 0; i < kLanes; ++i)
        vec_at(to[i] + c) += a[i], vec_at(to[kLanes + i] + c) += b[i];
    }
  }
}

}  // namespace
}  // namespace madbno
