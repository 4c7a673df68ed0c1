// A double that counts its arithmetic. kernels.py puts it into the emulated kernels, which it
// launches as one block.
//
// A team's threads in one warp take as long as the one with the most work between two barriers, so
// that one counts for all. So does the slowest in a warp whose threads each have an item of their
// own. A multiply-add counts as two operations, a division or a root as one, a comparison as none.
#include "core/types.h"

namespace jaxou {

inline constexpr int kTeam = JAXOU_ROWS * JAXOU_COLUMNS;
inline constexpr int kInStep = kTeam > 1 && kTeam < 32 ? kTeam : 32;

inline Array<Index, 256> barriers_of_thread, work_of_thread;
inline Array<Array<Index, 2>, 128> barriers_of_group, work_of_group;  // this stretch and the next

inline void count_barrier() {
  ++barriers_of_thread[WP_TILE_THREAD_IDX];
  work_of_thread[WP_TILE_THREAD_IDX] = 0;
}

inline double counted(double result, int operations = 1) {
  const int thread = WP_TILE_THREAD_IDX, group = thread / kInStep;
  const Index barriers = barriers_of_thread[thread], work = work_of_thread[thread] += operations;
  Index& most = work_of_group[group][barriers % 2];
  if (barriers_of_group[group][barriers % 2] != barriers) most = 0;
  barriers_of_group[group][barriers % 2] = barriers;
  if (work > most) *reinterpret_cast<Index*>(JAXOU_TOTAL) += kInStep * (work - most), most = work;
  return result;
}

// Each launch starts all threads at the same barrier.
inline void count_launch() {
  barriers_of_thread[WP_TILE_THREAD_IDX] = work_of_thread[WP_TILE_THREAD_IDX] = 0;
  if (WP_TILE_THREAD_IDX == 0) barriers_of_group = work_of_group = {};
}

struct Counted {
  Counted() = default;
  constexpr Counted(double x) : x(x) {}
  explicit operator int() const { return static_cast<int>(x); }
  Counted operator-() const { return -x; }
  double x;
};

template <>
struct Traits<Counted> : RealTraits<Counted, Counted, unsigned long long> {};

#define JAXOU_ARITHMETIC(sign, operations)                                                         \
  inline Counted operator sign(Counted a, Counted b) { return counted(a.x sign b.x, operations); } \
  inline Counted& operator sign## = (Counted & a, Counted b) { return a = a sign b; }
#define JAXOU_COMPARISON(sign) \
  inline bool operator sign(Counted a, Counted b) { return a.x sign b.x; }

// clang-format off
JAXOU_ARITHMETIC(+, 1) JAXOU_ARITHMETIC(*, 1) JAXOU_ARITHMETIC(/, 1)
JAXOU_ARITHMETIC(-, b.x != 0)  // core/ subtracts zero to fill the lanes, and compilers drop that
JAXOU_COMPARISON(<) JAXOU_COMPARISON(<=) JAXOU_COMPARISON(==)
JAXOU_COMPARISON(>) JAXOU_COMPARISON(>=) JAXOU_COMPARISON(!=)
    // clang-format on

    inline Counted fma(Counted a, Counted b, Counted c) {
  return counted(::fma(a.x, b.x, c.x), 2);
}
inline Counted sqrt(Counted a) { return counted(::sqrt(a.x)); }
inline Counted sin(Counted a) { return counted(::sin(a.x)); }
inline Counted abs(Counted a) { return ::fabs(a.x); }

}  // namespace jaxou

#undef JAXOU_ENTRY
#define JAXOU_ENTRY jaxou::Counted
#define JAXOU_AT_LAUNCH count_launch()
#define JAXOU_AT_BARRIER count_barrier()
