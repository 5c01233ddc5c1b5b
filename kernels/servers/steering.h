// Chooses the tilt of each stage from the state. Twin of gpuq/families/servers/steering.py.
#pragma once
#include "portable.h"

// Ranges of positive numbers that share their leading bits.
struct Buckets {
  GPUQ_FIELDS_Buckets;

  GPUQ_INLINE int operator()(double x) const { return (int)clamp((bits_of(x) >> shift) - first, 0ll, count - 1); }
};

struct Steering {
  GPUQ_FIELDS_Steering;

  GPUQ_INLINE i64 row(int tilt, double left) const { return tilt * times.count + times(left); }

  // The mean number of jobs that a busy server starts in the time left, under a tilt.
  GPUQ_INLINE double starts(int tilt, double left) const {
    const double* line = &lines[2 * row(tilt, left)];
    return left >= 0 ? line[0] + line[1] * left : 0;
  }

  // The least tilt that is enough, by steps from the last one.
  template <class Test>
  GPUQ_INLINE int least(int tilt, Test is_enough) const {
    const bool falls = is_enough(tilt);
    const int step = falls ? -1 : 1, end = falls ? 0 : (int)margin.size - 1;
    while (tilt != end && is_enough(tilt + step) == falls) tilt += step;
    return tilt + (!falls && tilt != end);
  }
};
