// The vector kernels of Householder's QR. setup.py compiles this file once for each instruction
// level. Each lane has a column of its own, so no sum runs across the lanes.
#include "hot.hpp"

#include "../simd.hpp"

namespace madbno::householder {
namespace {

// One row of a block of reflections.
typedef double Row __attribute__((vector_size(8 * kBlock), aligned(8)));

// A column whose squares add up to less is taken as zero, since subnormal ones have lost digits.
constexpr double kLeastSum = 1e-280;

int least(int a, int b) { return a < b ? a : b; }
int whole_blocks(int count) { return (count + kBlock - 1) / kBlock * kBlock; }

MADBNO_INLINE void store(const Pack& x, double* to) { vec_at(to) = x.a, vec_at(to + kLanes) = x.b; }

// I − τ v vᵀ, with v = (1, scale × rest), takes a column (top, rest) to a multiple of e₁.
struct Reflection {
  double tau = 0, scale = 0;

  MADBNO_INLINE Reflection(double top, double squares_of_rest) {
    if (squares_of_rest < kLeastSum) return;
    const double image = -__builtin_copysign(__builtin_sqrt(top * top + squares_of_rest), top);
    tau = (image - top) / image, scale = 1 / (top - image);
  }
};

// The first rows of a block have vᵢ · vₖ for k < i, and τᵢ at k = i. The `height` rows of the v
// follow. They come in as columns of the matrix.
void factor_block(Row* block, int height) {
  Row* v = block + kBlock;
  Row sums{};
  for (int r = 1; r < height; ++r) sums += v[r][0] * v[r];
#pragma GCC unroll 4
  for (int i = 0; i < kBlock; ++i) {
    const Reflection own(v[i][i], sums[i]);
    const Row dots = v[i] + own.scale * sums;
    Row keep, gain, top;
#pragma GCC unroll 4
    for (int k = 0; k < kBlock; ++k) {
      keep[k] = k != i;
      gain[k] = k < i ? 0 : k == i ? own.scale : -own.scale * own.tau * dots[k];
      top[k] = k < i ? v[i][k] : k == i;
    }
    v[i] = top, block[i] = dots, block[i][i] = own.tau;

    const int next = (i + 1) % kBlock;
    const auto updated = [&](int r) { return v[r] = v[r] * keep + v[r][i] * gain; };
    Row even{}, odd{};
    int r = i + 1;
    if (r < height) updated(r++);
    for (; r + 1 < height; r += 2) {
      const Row first = updated(r), second = updated(r + 1);
      even += first[next] * first, odd += second[next] * second;
    }
    if (r < height) {
      const Row last = updated(r);
      even += last[next] * last;
    }
    sums = even + odd;
  }
}

// Apply a block's reflections, first to last or backwards, to rows of kPack entries.
template <bool Backwards>
MADBNO_INLINE void reflect(const double* block, int height, double* rows) {
  const double* v = block + kBlock * kBlock;
  Pack w[kBlock] = {0.0, 0.0, 0.0, 0.0};
  for (int r = 0; r < height; ++r) {
    const Pack x = load(rows + r * kPack);
#pragma GCC unroll 4
    for (int i = 0; i < kBlock; ++i) w[i] += x * v[r * kBlock + i];
  }
#pragma GCC unroll 4
  for (int turn = 0; turn < kBlock; ++turn) {
    const int i = Backwards ? kBlock - 1 - turn : turn;
#pragma GCC unroll 4
    for (int k = Backwards ? i + 1 : 0; k < (Backwards ? kBlock : i); ++k) {
      w[i] += w[k] * block[Backwards ? k * kBlock + i : i * kBlock + k];
    }
    w[i] = w[i] * -block[i * kBlock + i];
  }
#pragma GCC unroll 2
  for (int r = 0; r < height; ++r) {
    Pack x = load(rows + r * kPack);
#pragma GCC unroll 4
    for (int i = 0; i < kBlock; ++i) x += w[i] * v[r * kBlock + i];
    store(x, rows + r * kPack);
  }
}

// Copy the lines from `first` on into the lanes of a strip, or back. Lanes beyond them are left.
template <bool Back>
void exchange_with(const Lines& lines, int first, double* strip) {
  for (int lane = 0; lane < kPack && first + lane < lines.count; lane += kLanes) {
    double* own = lines.data + std::ptrdiff_t(first + lane) * lines.stride;
    const int count = least(kLanes, lines.count - first - lane);
    int r = 0;
    for (; count == kLanes && r + kLanes <= lines.length; r += kLanes) {
      Vec square[kLanes];
      const auto place = [&](bool in_strip, int i) {
        return in_strip ? strip + (r + i) * kPack + lane : own + i * lines.stride + r;
      };
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) square[i] = vec_at(place(Back, i));
      transpose(square);
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) vec_at(place(!Back, i)) = square[i];
    }
    for (; r < lines.length; ++r) {
      for (int i = 0; i < count; ++i) {
        double &in_line = own[i * lines.stride + r], &in_strip = strip[r * kPack + lane + i];
        Back ? in_line = in_strip : in_strip = in_line;
      }
    }
  }
}

// A strip of columns stays in the cache while all the earlier reflections pass over it.
void qr(Lines columns, int band, Lines q, double* scratch) {
  const int rows = whole_blocks(columns.length);
  const int count = whole_blocks(least(columns.length, columns.count));
  double* const strip = scratch;
  double* const blocks = scratch + std::ptrdiff_t(rows) * kStrip;
  const auto height = [&](int j) { return least(rows - j, band + kBlock - 1); };
  const auto block = [&](int j) { return blocks + std::ptrdiff_t(j) * (height(0) + kBlock); };
  const auto clear = [&] { __builtin_memset(strip, 0, sizeof(double) * rows * kPack); };

  for (int first = 0; first < columns.count; first += kPack) {
    clear();
    exchange_with<false>(columns, first, strip);
    for (int j = 0; j < least(first + kPack, count); j += kBlock) {
      if (j >= first) {
        Row* own = reinterpret_cast<Row*>(block(j));
        for (int r = 0; r < height(j); ++r) {
          own[kBlock + r] = *reinterpret_cast<Row*>(strip + (j + r) * kPack + j - first);
        }
        factor_block(own, height(j));
      }
      reflect<false>(block(j), height(j), strip + j * kPack);
    }
    for (int r = first + 1; r < rows; ++r) {
      for (int lane = 0; lane < least(r - first, kPack); ++lane) strip[r * kPack + lane] = 0;
    }
    exchange_with<true>(columns, first, strip);
  }

  for (int first = 0; first < q.count; first += kPack) {
    clear();
    for (int i = 0; i < least(kPack, q.count - first); ++i) strip[(first + i) * kPack + i] = 1;
    for (int j = least(first + kPack, count) - kBlock; j >= 0; j -= kBlock) {
      reflect<true>(block(j), height(j), strip + j * kPack);
    }
    exchange_with<true>(q, first, strip);
  }
}

// Reflect `height` rows of a strip, and sum the squares of each column below the first row. The
// strip and v have a further row of zeros.
MADBNO_INLINE void reflect_one(const double* v, double tau, int height, double* rows,
                               double* squares) {
  constexpr int packs = kStrip / kPack;
  Pack w[packs], sums[packs];
#pragma GCC unroll 4
  for (int i = 0; i < packs; ++i) w[i] = 0.0, sums[i] = 0.0;
  double* row = rows;
  for (const double* own = v; own < v + height; own += 2, row += 2 * kStrip) {
#pragma GCC unroll 4
    for (int i = 0; i < packs; ++i) {
      w[i] += load(row + i * kPack) * own[0];
      sums[i] += load(row + kStrip + i * kPack) * own[1];
    }
  }
#pragma GCC unroll 4
  for (int i = 0; i < packs; ++i) {
    w[i] = (w[i] + sums[i]) * -tau, sums[i] = 0.0;
    store(load(rows + i * kPack) + w[i], rows + i * kPack);
  }
  row = rows + kStrip;
  for (const double* own = v + 1; own < v + height; ++own, row += kStrip) {
    const Pack weight = *own;
#pragma GCC unroll 4
    for (int i = 0; i < packs; ++i) {
      const Pack x = load(row + i * kPack) + w[i] * weight;
      store(x, row + i * kPack);
      sums[i] += x * x;
    }
  }
#pragma GCC unroll 4
  for (int i = 0; i < packs; ++i) store(sums[i], squares + i * kPack);
}

int pivoted(Lines rows, const double* cutoffs, double rounding, int* order, double* scratch) {
  const int most = least(rows.count, rows.length), height = rows.count + 1;
  const int width = (rows.length + kStrip - 1) / kStrip * kStrip;
  const auto column = [&](int k) { return scratch + k / kStrip * kStrip * height + k % kStrip; };
  double* const squares = scratch + width * height;
  double* const v = squares + width;
  __builtin_memset(scratch, 0, sizeof(double) * width * (height + 1));
  for (int r = 0; r < rows.count; ++r) {
    for (int k = 0; k < width; k += kStrip) {
      const double* __restrict from = rows.data + r * rows.stride + k;
      double* __restrict to = column(k) + r * kStrip;
      for (int i = 0; i < least(kStrip, rows.length - k); ++i) {
        to[i] = from[i], squares[k + i] += from[i] * from[i];
      }
    }
  }

  int rank = 0, lowest = -1;
  double noise = 0;
  for (int j = 0; j < most; ++j) {
    int pivot = j;
    double largest = squares[j];
    for (int k = j + 1; k < rows.length; ++k) {
      if (squares[k] > largest) largest = squares[k], pivot = k;
    }
    if (lowest < j) {
      lowest = j;
      for (int k = j + 1; k < most; ++k) lowest = cutoffs[k] <= cutoffs[lowest] ? k : lowest;
    }
    const double length = __builtin_sqrt(largest);
    if (!j) noise = rounding * length;
    if (j && !(length > noise && length > cutoffs[lowest])) break;
    rank += length > noise && length > cutoffs[j];

    const int displaced = order[j];
    order[j] = order[pivot], order[pivot] = displaced;
    double *const own = column(j), *const chosen = column(pivot), rest[2] = {};
    for (int r = 0; r < height; ++r) {
      v[r] = chosen[r * kStrip], chosen[r * kStrip] = own[r * kStrip], own[r * kStrip] = v[r];
    }
    for (int r = j + 1; r < rows.count; r += 2) {
      rest[0] += v[r] * v[r], rest[1] += v[r + 1] * v[r + 1];
    }
    const Reflection reflection(v[j], rest[0] + rest[1]);
    for (int r = j + 1; r < rows.count; ++r) v[r] *= reflection.scale;
    v[j] = 1;
    // The strips that one step leaves in the cache are the first of the next.
    const int first = j / kStrip * kStrip;
    for (int i = first; i < width; i += kStrip) {
      const int k = j % 2 ? first + width - kStrip - i : i;
      reflect_one(v + j, reflection.tau, rows.count - j, column(k) + j * kStrip, squares + k);
    }
  }
  for (int r = 0; r < rank || !r; ++r) {
    for (int k = r; k < rows.length; ++k) rows.data[r * rows.stride + k] = column(k)[r * kStrip];
  }
  return rank;
}

}  // namespace

const Kernels MADBNO_LEVEL::kernels = {qr, pivoted};

}  // namespace madbno::householder
