// Nested interpolation for a batch, which hot.cpp compiles for each instruction level.
// As in ../hot.hpp, this holds plain data only. madbno/linalg/_nested.py makes the arrays.
#pragma once

#include <cstdint>

namespace madbno::nested {

using Int = std::int64_t;
using Slot = std::uint32_t;

// The `rest` slots from `first` on are a matrix (rest, rank) times the slots of a skeleton. That
// and the matrix start at these places of their arrays. No entry before the one that is `due` needs
// it.
struct Step {
  Int rest, rank, first, skeleton, matrix, due;
};

// Slot 0 is for entries that are not covered, and the top's follow. The `stored` steps come
// first. Each later one runs entry by entry, straight into the result, and no step reads from it.
template <class T>
struct Tree {
  const Step* steps;
  Int count, stored, top, entries;
  const Slot* skeletons;
  const T* matrices;  // With kSlack finite numbers after the last.
  const Slot* slots;  // Of each entry,
  const Slot* late;   // and the step that finds it, if that is not stored.
};

// Rows of `top` and of `entries` numbers, each of which has one part or two.
template <class T>
struct Batch {
  const T* top;
  const T* offsets;  // One number for each row, which is added to all its entries.
  T* out;
  Int rows, parts;
  T uncovered;
  bool adds;  // To what `out` holds.
};

constexpr Int kSlack = 16;

// Entries that are transposed together.
constexpr Int kTile = 256;

template <class T>
struct Kernels {
  // Each number of the batch takes a lane of the vectors. A slot has `width` lanes, which fill a
  // multiple of 128 bytes, and the scratch has room for kTile + 1 more slots than are stored.
  void (*wide)(const Tree<T>&, const Batch<T>&, Int width, T* scratch);
  // For a few numbers. For each, the scratch has all the slots and a skeleton with its kSlack.
  void (*narrow)(const Tree<T>&, const Batch<T>&, T* scratch);
};

struct Level {
  Kernels<double> doubles;
  Kernels<float> floats;
};

namespace baseline {
extern const Level level;
}
namespace avx2 {
extern const Level level;
}
namespace avx512 {
extern const Level level;
}

}  // namespace madbno::nested
