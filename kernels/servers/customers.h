// Batches of customers for FreeTimes::serve.
#pragma once
#include "portable.h"

// Each gap comes before its job. They end early when a time has passed, or no server is free by `latest`.
struct TimedCustomers {
  const double *sizes, *gaps;
  i64 count, served;
  double time, length, latest;

  GPUQ_INLINE bool goes_on(double earliest) const {
    return served < count && earliest <= latest && time + gaps[served] < length;
  }
  GPUQ_INLINE double serve(double earliest) {
    time += gaps[served];
    return greater(earliest, time) + sizes[served++];
  }
};

// Each gap follows its job.
struct CountedCustomers {
  const double *sizes, *gaps;
  i64 count, served;
  double time;

  GPUQ_INLINE bool goes_on(double) const { return served < count; }
  GPUQ_INLINE double serve(double earliest) {
    const double end = greater(earliest, time) + sizes[served];
    time += gaps[served++];
    return end;
  }
};
