// The steps of a pair's integrals that differ if either panel is curved.
#include "pair.hpp"

namespace madbno::elements {

void PairIntegrals::begin_curved() {
  layers_.prepare(*outer_, accuracy_, true, outer_map_);
  if (mapped_inner_ != inner_) layers_.prepare(*inner_, accuracy_, true, inner_map_);
  mapped_inner_ = inner_;
  channels_ = wanted_ & 8 ? kOfCurls : wanted_ & 4 && outer_ != inner_ ? kOfFluxes : kOfValues;
  frames_.resize(9 * kTargets);
  values_.resize(kOfCurls * layers_.near_parts * kModes * kTargets);
  for (int part = 0; part < series_.parts && wanted_ & 8; ++part) {
    for (Basis& each : maue_[part]) {
      for (int i = 0; i < outer_->modes[kValue]; ++i)
        std::fill_n(each[i], inner_->modes[kValue], 0.0);
    }
  }
}

void PairIntegrals::curved_layers(const Targets& targets) {
  layers_.kernels.mapped(outer_map_, local_.data(), targets.stride, targets.stride, points_.data(),
                         frames_.data());
  const Sites sites{targets, frames_.data(), outer_ == inner_ ? local_.data() : nullptr};
  layers_.kernels.channels(channels_, series_, inner_map_, nullptr, sites, values_.data());
}

void PairIntegrals::plain_curved_layers(const Targets& targets) {
  const Rule outer = layers_.rule(*outer_), inner = layers_.rule(*inner_);
  for (int k = 0; k < 9; ++k) {
    for (int n = 0; n < targets.stride; ++n)
      frames_[k * targets.stride + n] = outer.frames[(n < outer.count ? n : 0) * outer.step + k];
  }
  const Sites sites{targets, frames_.data(), nullptr};
  layers_.kernels.channels(channels_, series_, inner_map_, &inner, sites, values_.data());
}

void PairIntegrals::add_curved_products(const double* weights, const Targets& targets,
                                        double factor) {
  const int *rows = outer_->modes, *columns = inner_->modes;
  const int height = modes_up_to(outer_->degree - 1), width = modes_up_to(inner_->degree - 1);
  for (int part = 0; part < series_.parts; ++part) {
    const auto add = [&](int channel, int down, int across, double own, Basis& out) {
      const double* values =
          &values_[(channel * series_.parts + part) * columns[kValue] * targets.stride];
      layers_.kernels.products(weights, down, values, across, targets.count, targets.stride,
                               own * factor, out);
    };
    const double twice = 2 * inner_->area;
    add(0, rows[kFlux], columns[kFlux], twice, single_[part]);
    if (wanted_ & 2) add(1, rows[kFlux], columns[kValue], -1, block[0][1][part]);
    if (channels_ > kOfValues) add(2, rows[kValue], columns[kFlux], -twice, block[1][0][part]);
    for (int k = 0; k < 4 && wanted_ & 8; ++k)
      add(3 + k, height, width, 1 / outer_->area, maue_[part][k]);
    if (wanted_ & 8 && layers_.green.k) add(7, rows[kValue], columns[kValue], 1, maue_[part][4]);
  }
}

// Maue's formula again. A panel's own blocks are made symmetric.
void PairIntegrals::finish_curved() {
  const Panel &p = *outer_, &o = *inner_;
  const auto& slopes = layers_.tables.slopes;
  const int height = modes_up_to(p.degree - 1), width = modes_up_to(o.degree - 1);
  for (int part = 0; part < series_.parts; ++part) {
    for (int i = 0; i < p.modes[kFlux]; ++i)
      std::copy_n(single_[part][i], o.modes[kFlux], block[0][0][part][i]);
    Basis& w = block[1][1][part];
    for (int i = 0; wanted_ & 8 && i < p.modes[kValue]; ++i) {
      for (int j = 0; j < o.modes[kValue]; ++j) {
        w[i][j] = layers_.shift.real() * maue_[part][4][i][j];
        if (series_.parts > 1)
          w[i][j] += (part ? 1 : -1) * layers_.shift.imag() * maue_[1 - part][4][i][j];
      }
    }
    for (int k = 0; wanted_ & 8 && k < height; ++k) {
      for (int a = 0; a < 2; ++a) {
        double mixed[kModes] = {};
        for (int j = 1; j < o.modes[kValue]; ++j) {
          for (int l = 0; l < std::min(j, width); ++l) {
            for (int b = 0; b < 2; ++b) mixed[j] += maue_[part][2 * a + b][k][l] * slopes[b][j][l];
          }
        }
        for (int i = k + 1; i < p.modes[kValue]; ++i) {
          for (int j = 1; j < o.modes[kValue]; ++j) w[i][j] -= slopes[a][i][k] * mixed[j];
        }
      }
    }
    for (int i = 0; outer_ == inner_ && i < p.modes[kValue]; ++i) {
      for (int j = 0; j < p.modes[kFlux]; ++j) block[1][0][part][i][j] = block[0][1][part][j][i];
      for (int j = 0; j < i; ++j) {
        Basis& v = block[0][0][part];
        if (i < p.modes[kFlux]) v[i][j] = v[j][i] = (v[i][j] + v[j][i]) / 2;
        if (wanted_ & 8) w[i][j] = w[j][i] = (w[i][j] + w[j][i]) / 2;
      }
    }
  }
}

}  // namespace madbno::elements
