// Where a fluid path is kept between two steps.
#pragma once
#include "path.h"

template <class OwnPlan>
struct FluidPathKernel {
  typedef OwnPlan Plan;
  typedef FluidPath<Plan> Path;

  // The scratch memory starts with this; the rivals' inputs, the bins and the switches follow.
  struct Kept {
    Path path;
    LongPeriod periods[kMostLongPeriods];
    Resampler resampler;
  };
  static_assert(sizeof(Kept) <= 8 * 2700, "see PATH_WORDS in gpuq/families/fluid/twin/replication.py");

#ifdef GPUQ_WARP
  GPUQ_INLINE void start(double* scratch, const double* end, const Rooms& rooms) {
    Kept& kept = *(Kept*)scratch;
    team::lead([&] {
      kept.path.begin(kept.periods, &kept.resampler);
      kept.path.memory_end = end, kept.path.rooms = &rooms, kept.path.room = -1, kept.path.tries = 0;
    });
  }
#else
  GPUQ_INLINE void start(const Plan&, const Random&, double* scratch) {
    Kept& kept = *(Kept*)scratch;
    kept.path.begin(kept.periods, &kept.resampler);
  }
#endif

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* scratch, Outcome& outcome) {
    Kept& kept = *(Kept*)afresh(scratch);
#if defined(__CUDACC__) && !defined(GPUQ_WARP)
    // Most paths of a lone lane take one step, and so never leave its stack.
    Path local;
    Path& path = on_stack(local);
    if (kept.path.phase == Path::kPlanting) {
      path.begin(kept.periods, &kept.resampler);
    } else {
      path = kept.path;
    }
    if (path.step(plan, random, (double*)(&kept + 1), outcome)) return true;
    kept.path = path;
    return false;
#else
    return kept.path.step(plan, random, (double*)(&kept + 1), outcome);
#endif
  }
};
