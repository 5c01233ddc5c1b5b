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

  static GPUQ_INLINE i64 count_late(const Plan& plan, FreeTimes times, const double* arrivals, const double* sizes) {
    alignas(64) double starts[kBatch];
    times.serve(arrivals, sizes, kBatch, kNever, starts);
    const double own = plan.own_service, level = plan.level;
    i64 count = 0;
    for (int i = 0; i < kBatch; ++i) count += starts[i] - arrivals[i] + own * sizes[i] > level;
    return count;
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* scratch, Outcome& outcome) {
    alignas(64) double u[kBatch], v[kBatch], arrivals[kBatch], sizes[kBatch];
    random.block<kBatch>(0, customers, u, v);
    if (plan.poisson_gap > 0)
      exponentials_into<kBatch>(plan.poisson_gap, u, arrivals);
    else
      quantiles_into<kBatch>(plan.gaps, u, arrivals);
    quantiles_into<kBatch>(plan.service, v, sizes);
    double time = now;
    for (int i = 0; i < kBatch; ++i) arrivals[i] = time += arrivals[i];
    const bool both = customers >= plan.window;
    late += count_late(plan, copy(plan, scratch, 0), arrivals, sizes);
    if (both) late -= count_late(plan, copy(plan, scratch, 1), arrivals, sizes);
    now = time, customers += kBatch;
    if (customers % kRound) return false;
    now = 0;
    const u64 older = copy(plan, scratch, 0).restart_clock(time);
    if (!both || older != copy(plan, scratch, 1).restart_clock(time)) return false;
    outcome = {(double)late / plan.window, 0, (double)customers};
    return true;
  }
};
