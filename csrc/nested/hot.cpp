// The vector kernels of nested interpolation. setup.py compiles this file once for each
// instruction level.
#include "hot.hpp"

#include <type_traits>
#include <utility>

#define MADBNO_INLINE inline __attribute__((always_inline))

namespace madbno::nested {
namespace {

constexpr int kBytes = 8 * MADBNO_LANES;

// Six rows of two vectors leave four of AVX2's registers for the operands.
constexpr int kRows = 6;

// The bytes by which a single number's matrices are fetched ahead.
constexpr int kAhead = 4096;

template <class T>
struct Simd {
  static constexpr int lanes = kBytes / sizeof(T);
  using Index = std::conditional_t<sizeof(T) == 8, std::int64_t, std::int32_t>;
  typedef T Vec __attribute__((vector_size(kBytes)));
  typedef T Unaligned __attribute__((vector_size(kBytes), aligned(sizeof(T))));
  typedef Index Indices __attribute__((vector_size(kBytes)));

  static MADBNO_INLINE Vec load(const T* p) { return *reinterpret_cast<const Unaligned*>(p); }
  static MADBNO_INLINE void store(T* p, Vec x) { *reinterpret_cast<Unaligned*>(p) = x; }

  // Exchange the off-diagonal blocks of size S in two rows.
  template <int S, std::size_t... I>
  static MADBNO_INLINE void exchange(Vec& x, Vec& y, std::index_sequence<I...>) {
#if defined(__clang__)
    const Vec low = __builtin_shufflevector(x, y, (I & S ? lanes + I - S : I)...);
    y = __builtin_shufflevector(x, y, (I & S ? lanes + I : I + S)...);
#else
    const Vec low = __builtin_shuffle(x, y, Indices{(I & S ? lanes + I - S : I)...});
    y = __builtin_shuffle(x, y, Indices{(I & S ? lanes + I : I + S)...});
#endif
    x = low;
  }

  // Of a square whose numbers have so many parts.
  template <int Parts, int S = Parts>
  static MADBNO_INLINE void transpose(Vec* rows) {
    if constexpr (S < lanes) {
#pragma GCC unroll 16
      for (int i = 0; i < lanes / Parts; ++i) {
        if (i & S / Parts) continue;
        exchange<S>(rows[i], rows[i + S / Parts], std::make_index_sequence<lanes>());
      }
      transpose<Parts, 2 * S>(rows);
    }
  }
};

Int least(Int a, Int b) { return a < b ? a : b; }

// out[row] = Σ matrix[row, k] values[skeleton[k]], for slots of `width` lanes.
template <class T, int Rows>
MADBNO_INLINE void band(const T* matrix, Int rank, const Slot* skeleton, const T* values, Int width,
                        T* out) {
  using S = Simd<T>;
  for (Int lane = 0; lane < width; lane += 2 * S::lanes) {
    typename S::Vec first[Rows] = {}, second[Rows] = {};
    for (Int k = 0; k < rank; ++k) {
      const T* given = values + skeleton[k] * width + lane;
      const auto a = S::load(given), b = S::load(given + S::lanes);
#pragma GCC unroll 8
      for (int i = 0; i < Rows; ++i) {
        const T weight = matrix[i * rank + k];
        first[i] += weight * a, second[i] += weight * b;
      }
    }
#pragma GCC unroll 8
    for (int i = 0; i < Rows; ++i) {
      S::store(out + i * width + lane, first[i]);
      S::store(out + i * width + lane + S::lanes, second[i]);
    }
  }
}

// So many rows of a step's product, from its row `row` on.
template <class T>
void product(const Tree<T>& tree, const Step& step, Int row, Int count, const T* values, Int width,
             T* out) {
  const Int rank = step.rank;
  const T* matrix = tree.matrices + step.matrix + row * rank;
  const Slot* skeleton = tree.skeletons + step.skeleton;
  // Short bands are slow, so seven or eight rows are cut in the middle.
  for (; count > kRows + 2 || count == kRows; count -= kRows) {
    band<T, kRows>(matrix, rank, skeleton, values, width, out);
    matrix += kRows * rank, out += kRows * width;
  }
  for (; count == 4 || count > kRows; count -= 4) {
    band<T, 4>(matrix, rank, skeleton, values, width, out);
    matrix += 4 * rank, out += 4 * width;
  }
  if (count == 5) band<T, 5>(matrix, rank, skeleton, values, width, out);
  if (count == 3) band<T, 3>(matrix, rank, skeleton, values, width, out);
  if (count == 2) band<T, 2>(matrix, rank, skeleton, values, width, out);
  if (count == 1) band<T, 1>(matrix, rank, skeleton, values, width, out);
}

// out[row, j] = lines[j][row] + offsets[row], for numbers with so many parts. Rows are `stride`
// apart.
template <class T, int Parts>
void write_transposed(const T* const* lines, const T* offsets, Int count, Int rows, T* out,
                      Int stride, bool adds) {
  using S = Simd<T>;
  constexpr int side = S::lanes / Parts;
  for (Int row = 0; row < rows; row += side) {
    const Int height = least(side, rows - row);
    T* to = out + row * stride;
    const auto offset = S::load(offsets + row * Parts);
    Int j = 0;
    for (; j + side <= count; j += side) {
      typename S::Vec square[side];
#pragma GCC unroll 16
      for (int i = 0; i < side; ++i) square[i] = S::load(lines[j + i] + row * Parts) + offset;
      S::template transpose<Parts>(square);
#pragma GCC unroll 16
      for (int i = 0; i < side; ++i) {
        if (i >= height) continue;
        __builtin_prefetch(to + i * stride + (j + 64) * Parts, 1, 3);
        T* place = to + i * stride + j * Parts;
        S::store(place, adds ? square[i] + S::load(place) : square[i]);
      }
    }
    for (; j < count; ++j) {
      for (Int i = 0; i < height * Parts; ++i) {
        T& entry = to[i / Parts * stride + j * Parts + i % Parts];
        const T value = lines[j][row * Parts + i] + offsets[row * Parts + i];
        entry = adds ? entry + value : value;
      }
    }
  }
}

template <class T>
Int slots_before(const Tree<T>& tree, Int step) {
  return step ? tree.steps[step - 1].first + tree.steps[step - 1].rest : 1 + tree.top;
}

// Find where the entries from `start` on are, and compute into the tile those that are not stored.
template <class T>
void find_lines(const Tree<T>& tree, Int start, Int count, T* values, Int width, const T** lines) {
  const Int stored = slots_before(tree, tree.stored);
  const Slot* slots = tree.slots + start;
  T* tile = values + stored * width;
  for (Int j = 0; j < count;) {
    if (slots[j] < stored) {
      lines[j] = values + slots[j] * width, ++j;
      continue;
    }
    const Step& step = tree.steps[tree.late[start + j]];
    const Int row = slots[j] - step.first, most = least(count - j, step.rest - row);
    Int run = 1;
    while (run < most && slots[j + run] == slots[j] + run) ++run;
    product(tree, step, row, run, values, width, tile + j * width);
    for (; run; --run, ++j) lines[j] = tile + j * width;
  }
}

template <class T>
void wide(const Tree<T>& tree, const Batch<T>& batch, Int most, T* values) {
  constexpr Int pair = 2 * Simd<T>::lanes;
  const Int parts = batch.parts, stride = tree.entries * parts;
  for (Int row = 0; row < batch.rows; row += most / parts) {
    const Int rows = least(most / parts, batch.rows - row);
    const Int width = (rows * parts + pair - 1) / pair * pair;
    T* offsets = values + (slots_before(tree, tree.stored) + kTile) * width;
    for (Int lane = 0; lane < width; ++lane) {
      values[lane] = batch.uncovered;
      // Spare lanes repeat the last row.
      const Int own = row + least(lane / parts, rows - 1);
      offsets[lane] = batch.offsets[own * parts + lane % parts];
      const T* top = batch.top + own * tree.top * parts + lane % parts;
      for (Int k = 0; k < tree.top; ++k) values[(1 + k) * width + lane] = top[k * parts];
    }
    const Step* step = tree.steps;
    for (Int start = 0; start < tree.entries; start += kTile) {
      const Int count = least(kTile, tree.entries - start);
      for (; step < tree.steps + tree.stored && step->due < start + count; ++step) {
        product(tree, *step, 0, step->rest, values, width, values + step->first * width);
      }
      const T* lines[kTile];
      find_lines(tree, start, count, values, width, lines);
      T* out = batch.out + row * stride + start * parts;
      const auto write = parts == 1 ? write_transposed<T, 1> : write_transposed<T, 2>;
      write(lines, offsets, count, rows, out, stride, batch.adds);
    }
  }
}

// out = matrix × x, where x ends in zeros up to a whole vector.
template <class T>
void times_vector(const T* matrix, Int rest, Int rank, const T* x, T* out) {
  using S = Simd<T>;
  for (Int row = 0; row < rest; row += S::lanes) {
    for (Int k = 0; k < S::lanes * rank; k += 64 / sizeof(T)) {
      __builtin_prefetch(matrix + row * rank + k + kAhead / sizeof(T));
    }
    typename S::Vec sums[S::lanes] = {};
    const Int height = least(S::lanes, rest - row);
    for (Int k = 0; k < rank; k += S::lanes) {
      const auto given = S::load(x + k);
#pragma GCC unroll 16
      for (int i = 0; i < S::lanes; ++i) {
        sums[i] += given * S::load(matrix + (row + least(i, height - 1)) * rank + k);
      }
    }
    S::template transpose<1>(sums);
#pragma GCC unroll 16
    for (int i = 1; i < S::lanes; ++i) sums[0] += sums[i];
    S::store(out + row, sums[0]);  // What is beyond the last row, the next step overwrites.
  }
}

template <class T>
void narrow(const Tree<T>& tree, const Batch<T>& batch, T* scratch) {
  const Int parts = batch.parts, columns = batch.rows * parts;
  const Int length = slots_before(tree, tree.count) + kSlack;
  T* x = scratch + columns * length;
  for (Int column = 0; column < columns; ++column) {
    T* values = scratch + column * length;
    const T* top = batch.top + column / parts * tree.top * parts + column % parts;
    values[0] = batch.uncovered;
    for (Int k = 0; k < tree.top; ++k) values[1 + k] = top[k * parts];
  }
  for (const Step* step = tree.steps; step < tree.steps + tree.count; ++step) {
    for (T* values = scratch; values < scratch + columns * length; values += length) {
      Simd<T>::store(x + step->rank, typename Simd<T>::Vec{});
      for (Int k = 0; k < step->rank; ++k) x[k] = values[tree.skeletons[step->skeleton + k]];
      times_vector(tree.matrices + step->matrix, step->rest, step->rank, x, values + step->first);
    }
  }
  for (Int column = 0; column < columns; ++column) {
    const T* values = scratch + column * length;
    T* out = batch.out + column / parts * tree.entries * parts + column % parts;
    for (Int j = 0; j < tree.entries; ++j) {
      const T value = values[tree.slots[j]] + batch.offsets[column];
      out[j * parts] = batch.adds ? out[j * parts] + value : value;
    }
  }
}

}  // namespace

const Level MADBNO_LEVEL::level = {{wide<double>, narrow<double>}, {wide<float>, narrow<float>}};

}  // namespace madbno::nested
