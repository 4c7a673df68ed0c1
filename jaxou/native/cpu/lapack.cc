#include "cpu/lapack.h"

#include <atomic>
#include <chrono>
#include <limits>
#include <map>
#include <thread>

namespace jaxou::lapack {
namespace {

// These four are written only while the library is loaded, before any kernel runs.
std::map<std::string, void*>& addresses() {
  static std::map<std::string, void*> table;
  return table;
}
int most_callers = std::numeric_limits<int>::max();
void *get_threads = nullptr, *set_threads = nullptr;

std::atomic<int> callers{0};

// Returns the earlier count. Without a getter, that is what the setter returns.
int exchange_threads(int count) {
  if (set_threads == nullptr) return 0;
  if (get_threads == nullptr) return reinterpret_cast<int (*)(int)>(set_threads)(count);
  const int before = reinterpret_cast<int (*)()>(get_threads)();
  reinterpret_cast<void (*)(int)>(set_threads)(count);
  return before;
}

}  // namespace

void link(const std::string& name, void* address) {
  addresses()[name] = address;
  if (name == "get_threads") get_threads = address;
  if (name == "set_threads") set_threads = address;
}

void* address_of(const std::string& name) { return addresses().at(name); }

void limit_callers(int count) { most_callers = count; }

Turn::Turn() {
  while (callers++ >= most_callers) {
    --callers;
    std::this_thread::sleep_for(std::chrono::microseconds(50));
  }
  threads_before_ = exchange_threads(1);
}

Turn::~Turn() {
  exchange_threads(threads_before_);
  --callers;
}

}  // namespace jaxou::lapack
