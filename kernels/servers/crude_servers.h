// Plain simulation of several servers. Twin of gpuq/families/servers/crude.py.
//
// One copy starts empty at customer 0 and another at customer `window`. The long delays of the first, less those of the
// second, until the two meet, have the mean window * (their steady-state chance): there is no warm-up bias.
#pragma once
#include "philox.h"
#include "servers/free_times.h"
#include "servers/quantiles.h"

struct CrudeServersPlan {
  GPUQ_FIELDS_CrudeServersPlan;
};

struct CrudeServersKernel {
  typedef CrudeServersPlan Plan;
  static constexpr int kRound = 128;  // customers between two restarts of the clock; it divides the window
  static constexpr int kBatch = kVectorWidth > 1 ? kRound : 1;
  double now;
  i64 customers, late;

  static GPUQ_INLINE FreeTimes copy(const Plan& plan, double* scratch, int which) {
    return {scratch + which * plan.copy_words, (int)plan.servers};
  }

  GPUQ_INLINE void start(const Plan& plan, const Random&, double* scratch) {
    copy(plan, scratch, 0).empty(), copy(plan, scratch, 1).empty();
    now = 0, customers = late = 0;
  }

  struct Batch {
    double (*amounts)[kBatch];  // gaps, sizes and waits
    double time;
    i64 served;

    GPUQ_INLINE bool goes_on(double) const { return served < kBatch; }
    GPUQ_INLINE double serve(double earliest) {
      const double start = greater(earliest, time += amounts[0][served]);
      amounts[2][served] = start - time;
      return start + amounts[1][served++];
    }
  };

  // Returns the time of the last arrival.
  GPUQ_INLINE double count_late(const Plan& plan, FreeTimes times, double (*amounts)[kBatch], int sign) {
    const double time = times.serve(Batch{amounts, now, 0}).time, own = plan.own_service, level = plan.level;
    i64 count = 0;
    for (int i = 0; i < kBatch; ++i) count += amounts[2][i] + own * amounts[1][i] > level;
    late += sign * count;
    return time;
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* scratch, Outcome& outcome) {
    alignas(64) double u[kBatch], v[kBatch], amounts[3][kBatch];
    random.block<kBatch>(0, customers, u, v);
    if (plan.poisson_gap > 0)
      exponentials_into<kBatch>(plan.poisson_gap, u, amounts[0]);
    else
      quantiles_into<kBatch>(plan.gaps, u, amounts[0]);
    quantiles_into<kBatch>(plan.service, v, amounts[1]);
    const bool both = customers >= plan.window;
    const double time = count_late(plan, copy(plan, scratch, 0), amounts, 1);
    if (both) count_late(plan, copy(plan, scratch, 1), amounts, -1);
    now = time, customers += kBatch;
    if (customers % kRound) return false;
    now = 0;
    const u64 older = copy(plan, scratch, 0).restart_clock(time);
    if (!both || older != copy(plan, scratch, 1).restart_clock(time)) return false;
    outcome = {(double)late / plan.window, 0, (double)customers};
    return true;
  }
};
