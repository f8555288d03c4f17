// The vector kernels. setup.py compiles this file once for each instruction level, with
// MADBNO_LEVEL as the level's name and MADBNO_LANES as the doubles in a vector.
#include "hot.hpp"

#include "direct_batch.hpp"
#include "expand.hpp"
#include "fields.hpp"
#include "translate.hpp"

#define MADBNO_QUOTE(name) #name
#define MADBNO_NAME(name) MADBNO_QUOTE(name)

namespace madbno {
namespace {

void write(const Values<Pack>& g, double r, double out[4]) {
  out[0] = g.value.a[0], out[2] = r * g.slope.a[0];
  out[1] = out[3] = 0;
}

void write(const Values<Complex>& g, double r, double out[4]) {
  out[0] = g.value.re.a[0], out[2] = r * g.slope.re.a[0];
  out[1] = g.value.im.a[0], out[3] = r * g.slope.im.a[0];
}

void green(const Green& g, double r, double out[4]) {
  if (g.kind == Kind::laplace) {
    write(g.dim == 2 ? Laplace2::at(r * r, 0) : Laplace3::at(r * r, 0), r, out);
  } else if (g.kind == Kind::lossy) {
    const Loss k = parameter_of<Lossy3>(g);
    write(g.dim == 2 ? Lossy2<false>::at(r * r, k) : Lossy3::at(r * r, k), r, out);
  } else if (g.kind == Kind::yukawa) {
    write(g.dim == 2 ? Yukawa2<false>::at(r * r, g.k) : Yukawa3::at(r * r, g.k), r, out);
  } else {
    write(g.dim == 2 ? Helmholtz2<false>::at(r * r, g.k) : Helmholtz3::at(r * r, g.k), r, out);
  }
}

}  // namespace

const Kernels MADBNO_LEVEL::kernels = {MADBNO_NAME(MADBNO_LEVEL),
                                       direct,
                                       direct_batch,
                                       gather,
                                       evaluate,
                                       translate,
                                       green,
                                       laplace_fields};

}  // namespace madbno
