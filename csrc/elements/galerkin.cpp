#include "galerkin.hpp"

#include <cstring>
#include <tuple>

#include "pair.hpp"

namespace madbno::elements {
namespace {

// The layers of the longer and wider panel are the smoother on the other, so it is the inner one.
bool is_inner(const Panel& p, const Panel& other) {
  const auto key = [](const Panel& own) {
    const double square = own.length * own.length;
    return std::make_tuple(square * square * own.width, own.center[0], own.center[1],
                           own.center[2]);
  };
  return key(p) > key(other);
}

int wanted_by(Int outer, Int inner) {
  int wanted = 0;
  for (int bit = 0; bit < 4; ++bit) {
    const Int first = outer >> bit / 2, second = inner >> bit % 2;
    if (first & second & kHas && (first | second) & kTested) wanted |= 1 << bit;
  }
  return (outer | inner) & kLine ? wanted & 8 : wanted;
}

}  // namespace

NearField::NearField(const Layers& layers, const double* reach, const Int* roles, double accuracy)
    : layers_(layers), accuracy_(accuracy) {
  const auto& panels = layers.panels;
  const Int count = panels.size();
  const Balls balls(panels[0].center, sizeof(Panel) / sizeof(double), reach, count);
  for (Int i = 0; i < count; ++i) {
    Box box;
    box.include(panels[i].center, panels[i].radius / 2);
    balls.each_in(box, [&](Int j) {
      const double apart = distance(panels[i].center, panels[j].center);
      if (apart >= reach[j] + panels[i].radius / 2) return;
      if (j < i && apart < reach[i] + panels[j].radius / 2) return;
      const auto [inner, outer] =
          is_inner(panels[i], panels[j]) ? std::pair(i, j) : std::pair(j, i);
      if (const char wanted = wanted_by(roles[outer], roles[inner])) {
        const bool is_single = roles[i] & roles[j] & kSingle;
        pairs_.push_back({0, std::int32_t(inner), std::int32_t(outer), wanted, is_single, false});
      }
    });
  }
  pairs_.shrink_to_fit();
  std::sort(pairs_.begin(), pairs_.end(), [](const Pair& a, const Pair& b) {
    return std::tie(a.inner, a.outer) < std::tie(b.inner, b.outer);
  });

  of_inner_.assign(count + 1, 0), starts_.assign(count + 1, 0);
  for (Pair& pair : pairs_) {
    pair.offset = words_, words_ += words(pair);
    ++of_inner_[pair.inner + 1], ++starts_[pair.inner + 1];
    starts_[pair.outer + 1] += pair.outer != pair.inner;
  }
  std::partial_sum(of_inner_.begin(), of_inner_.end(), of_inner_.begin());
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  of_panel_.resize(starts_.back());
  std::vector<Int> next(starts_);
  for (std::size_t k = 0; k < pairs_.size(); ++k) {
    of_panel_[next[pairs_[k].inner]++] = k;
    if (pairs_[k].outer != pairs_[k].inner) of_panel_[next[pairs_[k].outer]++] = k;
  }
  entries_ = buffer<double>(words_ + kStep);
}

Int NearField::words(const Pair& pair) const {
  const int *rows = layers_.panels[pair.outer].modes, *columns = layers_.panels[pair.inner].modes;
  Int size = 0;
  for (int bit = 0; bit < 4; ++bit)
    size += (pair.wanted >> bit & 1) * rows[bit / 2] * columns[bit % 2];
  size *= layers_.near_parts;
  return pair.is_single ? (size + 1) / 2 : size;
}

void NearField::reuse(const NearField& other, const Int* same) {
  for (Pair& pair : pairs_) {
    const Int inner = same[pair.inner], outer = same[pair.outer];
    if (pair.is_done || inner < 0 || outer < 0) continue;
    const Pair *begin = other.pairs_.data(), *end = begin + other.of_inner_[inner + 1];
    const Pair* old = std::lower_bound(begin + other.of_inner_[inner], end, outer,
                                       [](const Pair& p, Int i) { return p.outer < i; });
    if (old == end || old->outer != outer || old->wanted != pair.wanted) continue;
    if (old->is_single != pair.is_single || other.words(*old) != words(pair)) continue;
    std::memcpy(&entries_[pair.offset], &other.entries_[old->offset], 8 * words(pair));
    pair.is_done = true;
  }
}

void NearField::integrate(Int lo, Int hi) {
  const auto integrals = std::make_unique<PairIntegrals>(layers_, accuracy_);
  Int inner = -1;
  for (Int k = of_inner_[lo]; k < of_inner_[hi]; ++k) {
    Pair& pair = pairs_[k];
    if (std::exchange(pair.is_done, true)) continue;
    if (pair.inner != inner) integrals->set_inner(inner = pair.inner);
    integrals->integrate(pair.outer, pair.wanted);
    const int *rows = layers_.panels[pair.outer].modes, *columns = layers_.panels[inner].modes;
    with_entries(pair, [&](auto* entries) {
      for (int bit = 0; bit < 4; ++bit) {
        for (int part = 0; pair.wanted >> bit & 1 && part < layers_.near_parts; ++part) {
          const Basis& block = integrals->block[bit / 2][bit % 2][part];
          for (int i = 0; i < rows[bit / 2]; ++i)
            entries = std::copy_n(block[i], columns[bit % 2], entries);
        }
      }
    });
  }
}

void NearField::add_product(int part, int kinds, const double* in, double* out, Int batch, Int lo,
                            Int hi) const {
  kinds |= kinds & 6 ? 6 : 0;
  std::vector<Link> links[2];
  for (Int inner = lo; inner < hi; ++inner) {
    const Panel& p = layers_.panels[inner];
    for (auto& own : links) own.clear();
    for (Int k = of_inner_[inner]; k < of_inner_[inner + 1]; ++k) {
      const Pair& pair = pairs_[k];
      const Panel& outer = layers_.panels[pair.outer];
      with_entries(pair, [&](const auto* entries) {
        for (int bit = 0; bit < 4; ++bit) {
          if (!(pair.wanted >> bit & 1)) continue;
          const int rows = outer.modes[bit / 2], size = rows * p.modes[bit % 2];
          const Int first = outer.first_of(bit / 2);
          const Link link{entries + part * size,         in + first, out + first,
                          pair.outer == inner ? 0.5 : 1, rows,       pair.is_single};
          if (kinds >> bit & 1) links[bit % 2].push_back(link);
          entries += layers_.near_parts * size;
        }
      });
    }
    for (int density = 0; density < 2; ++density) {
      for (Int row = 0; row < batch && !links[density].empty(); ++row) {
        const Int first = row * layers_.modes + p.first_of(density);
        layers_.kernels.both_ways(links[density].data(), links[density].size(), p.modes[density],
                                  in + first, out + first);
        for (Link& link : links[density]) link.x += layers_.modes, link.y += layers_.modes;
      }
    }
  }
}

}  // namespace madbno::elements
