// Large stretches of memory that the warps of a GPU take in turn, for the few replications that outgrow their own.
#pragma once
#include "team.h"

struct Rooms {
  i64* taken;
  double* memory;
  i64 count, words;  // the last is of each

#ifdef GPUQ_WARP
  // One lane tries one room; -1 if that is taken. Whoever holds one waits for nothing, so it will come free. A step
  // that fails is cheap, so a warp that waits does not prolong a launch.
  GPUQ_INLINE int take(u64 choice) const {
    const int room = (u32)choice % (u32)count;
    if (team::exchange(taken[room], 1)) return -1;
    return __threadfence(), room;
  }

  GPUQ_INLINE void give_back(int room) const {
    __threadfence();
    team::lead([&] { team::exchange(taken[room], 0); });
  }
#endif
};
