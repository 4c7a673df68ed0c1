// How a kernel is made known. The files in kernels/ hold one each.
#pragma once

#include "core/call.h"
#include "cpu/threads.h"

namespace jaxou {

using Kernel = void (*)(const Call&, const Pool&);

// BLAS's letter for a type.
template <class T>
inline constexpr char kLetter = "dszc"[2 * kComplex<T> + !kDouble<T>];

// A global of this type offers a kernel, for calls whose first result has entries of that letter.
struct Offer {
  Offer(const char* name, char letter, Kernel kernel) noexcept;

  const char* name;
  char letter;
  Kernel kernel;
  const Offer* next;
};

}  // namespace jaxou
