// The items that a kernel has left unsettled, copied to a batch of their own for another one.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <vector>

#include "core/status.h"
#include "cpu/kernel.h"

namespace jaxou {

// Call `kernel(part)` on some megabytes of those items at a time. Every array has one entry or one
// matrix for each item, and the last result but one is the status.
template <class Kernel>
void for_unsettled(const Call& whole, const Pool& pool, Kernel kernel) {
  const Index count = whole.last(1).size;
  const Status *const begin = static_cast<Status*>(whole.last(1).data), *const end = begin + count;
  const auto find = [&](const Status* from) {
    const void* found = std::memchr(from, static_cast<int>(Status::kUnsettled), end - from);
    return found == nullptr ? end : static_cast<const Status*>(found);
  };
  for (const Status* next = count > 0 ? find(begin) : end; next != end;) {
    const Index entries = std::max(whole.operands[0].size, whole.operands[1].size) / count;
    const auto most = static_cast<std::size_t>(max<Index>(250'000 / entries, 4 * pool.threads));
    std::vector<Index> items;
    for (; next != end && items.size() <= most; next = find(next + 1))
      items.push_back(next - begin);

    const auto for_each_item = [&](const Buffer& all, const Buffer& some, auto move) {
      const std::size_t bytes = all.size / count * all.width;
      for (std::size_t k = 0; k < items.size(); ++k) {
        move(static_cast<char*>(all.data) + items[k] * bytes,
             static_cast<char*>(some.data) + k * bytes, bytes);
      }
    };
    std::vector<std::vector<char>> memory;
    const auto gather = [&](const Buffer& all) {
      Buffer some = all;
      some.size = all.size / count * static_cast<Index>(items.size());
      some.data = memory.emplace_back(some.size * all.width).data();
      for_each_item(all, some,
                    [](char* from, char* to, std::size_t n) { std::memcpy(to, from, n); });
      return some;
    };
    Call part = whole;
    for (int k = 0; k < whole.operand_count; ++k) part.operands[k] = gather(whole.operands[k]);
    for (int k = 0; k < whole.result_count; ++k) part.results[k] = gather(whole.results[k]);
    kernel(part);
    for (int k = 0; k < whole.result_count; ++k) {
      for_each_item(whole.results[k], part.results[k],
                    [](char* to, char* from, std::size_t n) { std::memcpy(to, from, n); });
    }
  }
}

}  // namespace jaxou
