// The near field of the Galerkin matrix [[V, −K], [−Kᵀ, −W]]: what the plain rules miss of it.
#pragma once

#include "../buffer.hpp"
#include "layers.hpp"

namespace madbno::elements {

// The bits of a panel's role. The first two are shifted by the number of a density. Blocks between
// `kSingle` panels are kept as floats, and a `kLine` has no area, so that only its curl acts.
enum Role { kHas = 1, kTested = 4, kSingle = 16, kLine = 32 };

class NearField {
 public:
  // Two panels are near if the centre of one, and half its radius, come within the other's reach.
  NearField(const Layers&, const double* reach, const Int* roles, double accuracy);

  // Copy the blocks that another field of this accuracy has. `same` has the number that each of
  // the panels has there, or −1.
  void reuse(const NearField& other, const Int* same);
  // Find the blocks that are left, whose inner panels lie in a range.
  void integrate(Int lo, Int hi);

  // Add the products of the blocks whose inner panels lie in a range. `in` and `out` have a row of
  // modes for each of `batch` vectors. `kinds` has the bit 2 i + j if the density j is to act on
  // the density i. Others may act too.
  void add_product(int part, int kinds, const double* in, double* out, Int batch, Int lo,
                   Int hi) const;

  // Call use(other panel, its density, entries, row step, column step) for each stored block with
  // the rows of one density of a panel. The entries are floats or doubles.
  template <class Use>
  void each_block(Int panel, int density, int part, Use&& use) const {
    for (Int k = starts_[panel]; k < starts_[panel + 1]; ++k) {
      const Pair& pair = pairs_[of_panel_[k]];
      const bool is_outer = pair.outer == panel;
      const int *rows = layers_.panels[pair.outer].modes,
                *columns = layers_.panels[pair.inner].modes;
      Int offset = 0;
      for (int bit = 0; bit < 4; ++bit) {
        if (!(pair.wanted >> bit & 1)) continue;
        const int i = bit / 2, j = bit % 2, size = rows[i] * columns[j];
        if ((is_outer ? i : j) == density) {
          with_entries(pair, [&](auto* entries) {
            entries += offset + part * size;
            is_outer ? use(pair.inner, j, entries, columns[j], 1)
                     : use(pair.outer, i, entries, 1, columns[j]);
          });
        }
        offset += layers_.near_parts * size;
      }
    }
  }

  std::size_t bytes() const { return 8 * words_ + (sizeof(Pair) + 8) * pairs_.size(); }

 private:
  struct Pair {
    Int offset;
    std::int32_t inner, outer;
    char wanted;
    bool is_single, is_done;
  };

  template <class Use>
  void with_entries(const Pair& pair, Use&& use) const {
    double* start = entries_.get() + pair.offset;
    pair.is_single ? use(reinterpret_cast<float*>(start)) : use(start);
  }
  Int words(const Pair&) const;

  const Layers& layers_;
  const double accuracy_;
  std::vector<Pair> pairs_;  // By their inner panels, and then by their outer ones.
  std::vector<Int> of_inner_, starts_;
  std::vector<std::uint32_t> of_panel_;
  Int words_ = 0;
  Buffer<double> entries_;
};

}  // namespace madbno::elements
