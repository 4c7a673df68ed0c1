// What a kernel is given, and how its items get in and out.
#pragma once

#include "core/matrices/matrix.h"

namespace jaxou {

// An array by rows, which keeps each item whole.
struct Buffer {
  template <class T>
  T& at(Index place) const {
    JAXOU_CHECK(place >= 0 && place < size && sizeof(T) == width);
    return static_cast<T*>(data)[place];
  }

  void* data;
  Index size;
  int rows, columns;  // the lengths of the last two axes
  unsigned width;     // of an entry, in bytes
};

// See `define_kernel` in transforms/primitives.py.
struct Call {
  // The last result, or the one that many places before it.
  const Buffer& last(int before = 0) const { return results[result_count - 1 - before]; }

  Array<Buffer, 6> operands, results;
  int operand_count, result_count;
  Array<int, 5> options;
};

// The machine's transfer.h defines these, for the items from `first` on. The matrix gives their
// size. Lanes beyond the end of the batch repeat its last item, and are not stored.
template <class T, int N>
void load(const Buffer& from, Index first, Matrix<T, N>& m);
template <class T, int N>
void store(Matrix<T, N>& m, Index first, const Buffer& to);

// The same for one number or status of each item.
template <class R>
R load_each(const Buffer& from, Index first);
template <class To, class R>
void store_each(const Team& team, R numbers, Index first, const Buffer& to);

}  // namespace jaxou
