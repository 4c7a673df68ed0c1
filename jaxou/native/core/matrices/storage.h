// Matrices by rows, and vectors, in the memory of a team or of a single thread.
#pragma once

#include "core/numbers.h"

namespace jaxou {

// The entries are in the team's workspace. On a GPU that is a stack, so matrices have to go in the
// opposite order of their making, as local variables and members do.
template <class T, int Rows, int Columns, bool kInRegisters = (Rows > 0 && Team::kSize == 1)>
class Storage {
 public:
  Storage(Team& team, int rows, int columns)
      : team_(team),
        rows_(rows),
        columns_(columns),
        stride_(Team::stride<T>(columns)),
        entries_(team.allocate<T>(count())) {}
  Storage(Storage&& other) noexcept
      : team_(other.team_),
        rows_(exchange(other.rows_, 0)),
        columns_(other.columns_),
        stride_(other.stride_),
        entries_(other.entries_) {}
  ~Storage() { team_.release(entries_, count()); }

  Team& team() const { return team_; }
  int rows() const { return rows_; }
  int columns() const { return columns_; }
  int stride() const { return stride_; }
  T& operator()(int i, int j) { return entries_[place(i, j)]; }
  const T& operator()(int i, int j) const { return entries_[place(i, j)]; }

  // Exchange all entries with those of a matrix of the same shape. A stack does not allow that.
  void swap(Storage& other) noexcept { entries_ = exchange(other.entries_, entries_); }

 private:
  Team::Offset count() const { return Team::Offset{rows_} * stride_; }
  Team::Offset place(int i, int j) const {
    JAXOU_CHECK(i >= 0 && i < rows_ && j >= 0 && j < columns_);
    return Team::Offset{i} * stride_ + j;
  }

  Team& team_;
  int rows_, columns_, stride_;
  T* entries_;
};

template <class T, int Rows, int Columns>
class Storage<T, Rows, Columns, true> {
 public:
  Storage(Team& team, int /*rows*/, int /*columns*/) : team_(team) {}

  Team& team() const { return team_; }
  static constexpr int rows() { return Rows; }
  static constexpr int columns() { return Columns; }
  T& operator()(int i, int j) { return entries_[place(i, j)]; }
  const T& operator()(int i, int j) const { return entries_[place(i, j)]; }

 private:
  static int place(int i, int j) {
    JAXOU_CHECK(i >= 0 && i < Rows && j >= 0 && j < Columns);
    return i * Columns + j;
  }

  Team& team_;
  Array<T, Rows * Columns> entries_;
};

// With N = 0 the size is known only at run time. Otherwise the compiler knows it and unrolls the
// loops, and a single thread keeps N × N entries in its registers.
template <class T, int N = 0>
struct Matrix : Storage<T, N, N> {
  using Storage<T, N, N>::Storage;
};

// Numbers in a row that belong to something else. A loop keeps this in registers.
template <class T>
struct Span {
  T& operator[](int i) const {
    JAXOU_CHECK(i >= 0 && i < size);
    return entries[i];
  }

  T* entries;
  int size;
};

// One number for each variable.
template <class T, int N = 0>
class Vector {
 public:
  Vector(Team& team, int size) : row_(team, 1, size) {}
  T& operator[](int i) { return row_(0, i); }
  const T& operator[](int i) const { return row_(0, i); }
  Span<T> view() { return {row_.columns() > 0 ? &row_(0, 0) : nullptr, row_.columns()}; }

 private:
  Storage<T, (N > 0 ? 1 : 0), N> row_;
};

// A matrix of the same shape, whose entries are not set. One that is not needed takes no memory.
template <class T, int N>
JAXOU_INLINE Matrix<T, N> like(const Matrix<T, N>& m, bool needed = true) {
  return {m.team(), needed ? m.rows() : 0, m.columns()};
}

}  // namespace jaxou
