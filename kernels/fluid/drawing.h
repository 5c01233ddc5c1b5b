// What the draws of one pass over a path need to know, and what they add to.
#pragma once
#include "resampling.h"
#include "switches.h"

struct Drawing {
  Switches switches;
  double horizon, end, theta;
  double opening_rates[Resampler::kTags];  // less those at time 0, which the resampler holds for every path
  double ratios[Resampler::kTags], log_ratios[Resampler::kTags];
  const double* notable;  // by member: longer periods are listed, if they start before `last_horizon`
  double last_horizon;
  double least_resampled;  // flows that add this much are drawn twice, and then all sources too; infinite for none
  i64 tilt, draws;
  LongPeriods found;
  Resampler resampler;

  GPUQ_INLINE bool resamples() const { return least_resampled < 1e300; }

  GPUQ_INLINE void clear() {
    GPUQ_ROLLED
    for (int tag = 0; tag < Resampler::kTags; ++tag)
      resampler.sums[tag] = {0, 0}, opening_rates[tag] = log_ratios[tag] = 0, ratios[tag] = 1;
    draws = 0;
  }

  // `own` is a copy of `switches` that the caller holds.
  GPUQ_INLINE void add(Switches& own, double time, double change, int tag = Resampler::kShared) {
    if (__builtin_expect(time > own.low && time < own.high, 1)) return own.store(time, change, tag);
    if (time <= 0) {
      resampler.sums[tag].change += change;
      return;
    }
    if (time <= own.low) opening_rates[tag] += change;
    if (resamples()) resampler.add(resampler.place(time, tag, resampler.nodes_per_time), time, change);
  }

  // Drops the tags that have no bit in `kept`, and gathers the others' sums under the shared one.
  GPUQ_INLINE void keep(u32 kept) {
    constexpr int kShared = Resampler::kShared;
    GPUQ_ROLLED
    for (int tag = kShared; tag >= 0; --tag) {
      if (!(kept >> tag & 1)) continue;
      switches.opening_rate += resampler.sums[tag].change + opening_rates[tag];
      if (tag < kShared) ratios[kShared] *= ratios[tag], log_ratios[kShared] += log_ratios[tag];
    }
    int left = found.planted;
    GPUQ_ROLLED
    for (int i = left; i < found.count; ++i)
      if (kept >> Resampler::tag_of(found.periods[i].source) & 1) found.periods[left++] = found.periods[i];
    found.count = left;
    switches.clear_bins();
  }

  // The likelihood ratio of what was kept, times exp(log_factor).
  GPUQ_INLINE double ratio(double log_factor) const {
    return ratios[Resampler::kShared] * exponential(log_factor + log_ratios[Resampler::kShared]);
  }
};
