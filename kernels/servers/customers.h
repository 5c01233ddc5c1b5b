// Batches of customers for FreeTimes::serve. Their `amounts` are sizes, and then gaps.
#pragma once
#include "portable.h"

// Each gap comes before its job. They end when a time has passed or no server is free by `latest`.
template <int kCount>
struct TimedCustomers {
  double (*amounts)[kCount];
  double time, length, latest;
  i64 served;

  GPUQ_INLINE bool goes_on(double earliest) const {
    return served < kCount && earliest <= latest && time + amounts[1][served] < length;
  }
  GPUQ_INLINE double serve(double earliest) {
    time += amounts[1][served];
    return greater(earliest, time) + amounts[0][served++];
  }
};

// Each gap follows its job.
template <int kCount>
struct CountedCustomers {
  double (*amounts)[kCount];
  double time;
  i64 count, served;

  GPUQ_INLINE bool goes_on(double) const { return served < count; }
  GPUQ_INLINE double serve(double earliest) {
    const double end = greater(earliest, time) + amounts[0][served];
    time += amounts[1][served++];
    return end;
  }
};
