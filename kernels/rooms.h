// Large stretches of memory that the warps of a GPU take in turn, for the few replications that outgrow their own.
#pragma once
#include "team.h"

struct Rooms {
  i64* taken;
  double* memory;
  i64 count, words;  // the last is of each

#ifdef GPUQ_WARP
  // By one lane. Returns -1 if all are taken; whoever holds one waits for nothing, so one will come free.
  GPUQ_INLINE int take(u64 first_try) const {
    GPUQ_ROLLED
    for (int tried = 0, room = (u32)first_try % (u32)count; tried < count; ++tried, room = room ? room - 1 : count - 1)
      if (!team::exchange(taken[room], 1)) return __threadfence(), room;
    return -1;
  }

  GPUQ_INLINE void give_back(int room) const {
    __threadfence();
    team::lead([&] { team::exchange(taken[room], 0); });
  }
#endif
};
