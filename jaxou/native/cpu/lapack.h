// BLAS and LAPACK, through the addresses that library.py gets from blas.py.
//
// They keep matrices by columns, so each sees the transpose of a `Matrix`.
#pragma once

#include <string>
#include <type_traits>
#include <vector>

#include "cpu/kernel.h"

namespace jaxou::lapack {

void link(const std::string& name, void* address);
void* address_of(const std::string& name);

// OpenBLAS has buffers for only so many threads at once.
void limit_callers(int count);

// One call of a routine. It waits until there is room for another caller, and turns off BLAS's
// threads if that is a setting of the calling thread alone.
class Turn {
 public:
  Turn();
  ~Turn();
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;

 private:
  int threads_before_ = 0;
};

template <class T>
void* routine(const char* name) {
  return address_of(std::string(1, kLetter<T>) + name);
}

// Fortran takes every argument by reference.
template <class X>
auto by_reference(X& x) {
  if constexpr (std::is_pointer_v<X>) {
    return x;
  } else {
    return &x;
  }
}

template <class... X>
void call(void* address, X... x) {
  const Turn turn;
  reinterpret_cast<void (*)(decltype(by_reference(x))...)>(address)(by_reference(x)...);
}

// c = a b + keep · c, or the same with bᴴ, for blocks that start at these entries.
template <class T>
void gemm(bool adjoint, int rows, int columns, int depth, const T* a, int a_stride, const T* b,
          int b_stride, bool keep, T* c, int c_stride) {
  static void* const address = routine<T>("gemm");
  call(address, adjoint ? 'C' : 'N', 'N', columns, rows, depth, from_parts<T>(1), b, b_stride, a,
       a_stride, from_parts<T>(keep), c, c_stride);
}

// Gaussian elimination on mᵀ. False if a pivot is zero.
template <class T>
bool getrf(Matrix<T>& m, std::vector<int>& swaps) {
  static void* const address = routine<T>("getrf");
  int info = 0;
  swaps.resize(m.rows());
  call(address, m.rows(), m.rows(), &m(0, 0), m.stride(), swaps.data(), &info);
  return info == 0;
}

// After `getrf`, solve mᵀ x = rhs in place.
template <class T>
void getrs(const Matrix<T>& m, const std::vector<int>& swaps, T* rhs) {
  static void* const address = routine<T>("getrs");
  int info = 0;
  call(address, 'N', m.rows(), 1, &m(0, 0), m.stride(), swaps.data(), rhs, m.rows(), &info);
}

// Whether a Hermitian matrix is positive definite. It is overwritten.
template <class T>
bool potrf(Matrix<T>& m) {
  static void* const address = routine<T>("potrf");
  int info = 0;
  call(address, 'L', m.rows(), &m(0, 0), m.stride(), &info);
  return info == 0;
}

// Replace m by the L of m = Wᴴ L W, with W unitary. L is lower triangular, but for a 2 × 2 block
// at each conjugate pair of a real m. False if the iteration does not converge.
template <class T>
bool gees(Matrix<T>& m, Matrix<T>& w) {
  static void* const address = routine<T>("gees");
  const int n = m.rows();
  int info = 0, sorted = 0;
  int* unused = nullptr;
  Matrix<T> values(m.team(), 2, n), work(m.team(), 1, 128 * n + 64);
  if constexpr (kComplex<T>) {
    call(address, 'V', 'N', unused, n, &m(0, 0), m.stride(), &sorted, &values(0, 0), &w(0, 0),
         w.stride(), &work(0, 0), work.columns(), &values(1, 0).re, unused, &info);
  } else {
    call(address, 'V', 'N', unused, n, &m(0, 0), m.stride(), &sorted, &values(0, 0), &values(1, 0),
         &w(0, 0), w.stride(), &work(0, 0), work.columns(), unused, &info);
  }
  return info == 0;
}

}  // namespace jaxou::lapack
