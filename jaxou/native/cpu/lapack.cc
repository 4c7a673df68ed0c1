#include "cpu/lapack.h"

#include <map>
#include <mutex>

namespace jaxou::lapack {
namespace {

// Written only while the library is loaded, before any kernel runs.
std::map<std::string, void*>& addresses() {
  static std::map<std::string, void*> table;
  return table;
}

std::mutex threads_mutex;
int users = 0;
int threads_before = 1;

void set_threads(int count) { reinterpret_cast<void (*)(int)>(address_of("set_threads"))(count); }

}  // namespace

void link(const std::string& name, void* address) { addresses()[name] = address; }

void* address_of(const std::string& name) { return addresses().at(name); }

SingleThreaded::SingleThreaded() {
  const std::scoped_lock lock(threads_mutex);
  if (users++ > 0 || addresses().count("get_threads") == 0) return;
  threads_before = reinterpret_cast<int (*)()>(address_of("get_threads"))();
  if (threads_before > 1) set_threads(1);
}

SingleThreaded::~SingleThreaded() {
  const std::scoped_lock lock(threads_mutex);
  if (--users == 0 && threads_before > 1) set_threads(threads_before);
}

}  // namespace jaxou::lapack
