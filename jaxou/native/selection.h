// Some items of a batch, copied to a batch of their own.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <utility>
#include <vector>

#include "batch.h"
#include "lanes.h"

namespace jaxou {

template <class T>
class Selection {
 public:
  Selection(const Batch& whole, std::vector<std::int64_t> items)
      : whole_(whole),
        items_(std::move(items)),
        a_(pick(whole.a, whole.rows, whole.rows)),
        b_(pick(whole.b, whole.b == nullptr ? 0 : whole.columns, whole.columns)),
        q_(pick(whole.q, whole.rows, whole.columns)),
        x_(q_.size()),
        status_(items_.size()),
        residual_(items_.size()) {}

  Batch batch() {
    return {whole_.options, static_cast<std::int64_t>(items_.size()),
            whole_.rows,    whole_.columns,
            a_.data(),      b_.data(),
            q_.data(),      x_.data(),
            status_.data(), residual_.data()};
  }

  // With `only_the_cause`, an item that has now been solved stays a failure.
  void put_back(bool only_the_cause) const {
    const std::size_t size = x_.size() / items_.size();
    for (std::size_t k = 0; k < items_.size(); ++k) {
      if (only_the_cause && status_[k] == Status::kOk) {
        whole_.status[items_[k]] = Status::kNotConverged;
        continue;
      }
      std::copy_n(&x_[k * size], size, static_cast<T*>(whole_.x) + items_[k] * size);
      whole_.status[items_[k]] = status_[k];
      static_cast<Float<T>*>(whole_.residual)[items_[k]] = residual_[k];
    }
  }

 private:
  std::vector<T> pick(const void* from, std::size_t rows, std::size_t columns) const {
    std::vector<T> picked(items_.size() * rows * columns);
    auto end = picked.begin();
    for (const std::int64_t item : items_) {
      end = std::copy_n(static_cast<const T*>(from) + item * rows * columns, rows * columns, end);
    }
    return picked;
  }

  const Batch& whole_;
  std::vector<std::int64_t> items_;
  std::vector<T> a_, b_, q_, x_;
  std::vector<Status> status_;
  std::vector<Float<T>> residual_;
};

}  // namespace jaxou
