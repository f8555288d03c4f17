// The BLAS and LAPACK routines that we use. They are SciPy's, found when the module is imported, so
// nothing is linked and the process has no second BLAS with threads of its own.
#pragma once

#include <complex>

namespace madbno {

using Complex = std::complex<double>;

// Fortran takes every argument by its address.
using Int = const int*;
using Letter = const char*;

template <class T>
struct Routines {
  void (*gemm)(Letter, Letter, Int, Int, Int, const T*, const T*, Int, const T*, Int, const T*, T*,
               Int);
  void (*gemv)(Letter, Int, Int, const T*, const T*, Int, const T*, Int, const T*, T*, Int);
  void (*trsm)(Letter, Letter, Letter, Letter, Int, Int, const T*, const T*, Int, T*, Int);
  void (*trsv)(Letter, Letter, Letter, Int, const T*, Int, T*, Int);
};

template <class T>
inline Routines<T> lapack;

inline void (*zgeqrf)(Int, Int, Complex*, Int, Complex*, Complex*, Int, int*);
inline void (*zungqr)(Int, Int, Int, Complex*, Int, const Complex*, Complex*, Int, int*);
inline double (*dnrm2)(Int, const double*, Int);
inline void (*daxpy)(Int, const double*, const double*, Int, double*, Int);
// Up to `nb` steps of QR with column pivoting.
inline void (*dlaqps)(Int m, Int n, Int offset, Int nb, int* done, double* a, Int lda, int* pivots,
                      double* tau, double* norms, double* exact_norms, double* work, double* f,
                      Int ldf);

}  // namespace madbno
