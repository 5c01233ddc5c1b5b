// What the draws of one pass over a path need to know, and what they add to.
#pragma once
#include "resampling.h"
#include "switches.h"

struct Drawing {
  Switches switches;
  double horizon, end, theta;
  double initial_rates[Resampler::kTags], opening_rates[Resampler::kTags];  // at time 0; and added until the pass opens
  double ratios[Resampler::kTags], log_ratios[Resampler::kTags];
  const double* notable;  // by member: longer periods are listed, if they start before `last_horizon`
  double last_horizon;
  double least_resampled;  // flows that add this much are drawn twice, and then all sources too; infinite for none
  i64 tilt, draws;
  LongPeriods found;
  Resampler* resampler;

  GPUQ_INLINE bool resamples() const { return least_resampled < 1e300; }

  GPUQ_INLINE void clear() {
    GPUQ_ROLLED
    for (int tag = 0; tag < Resampler::kTags; ++tag)
      initial_rates[tag] = opening_rates[tag] = log_ratios[tag] = 0, ratios[tag] = 1;
    draws = 0;
  }

  GPUQ_INLINE void add_outside(double low, double time, double change, int tag) {
    if (time <= 0) return team::add(initial_rates[tag], change);
    if (time <= low) team::add(opening_rates[tag], change);
    if (resamples()) resampler->add(Resampler::place(time, tag, resampler->nodes_per_time), time, change);
  }

  // By one lane. `own` is `switches`, or a copy that the caller holds.
  GPUQ_INLINE void add(Switches& own, double time, double change, int tag = Resampler::kShared) {
    if (__builtin_expect(own.holds(time), 1)) return own.store(own.count++, time, change, tag);
    add_outside(own.low, time, change, tag);
  }

  // By each lane of a team that `has` one. They hold the count of the switches.
  GPUQ_INLINE void add_each(bool has, u32& count, double time, double change, int tag) {
    const bool held = has && switches.holds(time);
    const u32 votes = team::vote(held);
    if (held) {
      switches.store(count + team::count_before(votes), time, change, tag);
    } else if (has) {
      add_outside(switches.low, time, change, tag);
    }
    count += team::count(votes);
  }

  // Drops the tags that have no bit in `kept`, and gathers the others' sums under the shared one.
  GPUQ_INLINE void keep(u32 kept) {
    constexpr int kShared = Resampler::kShared;
    GPUQ_ROLLED
    for (int tag = kShared; tag >= 0; --tag) {
      if (!(kept >> tag & 1)) continue;
      switches.opening_rate += initial_rates[tag] + opening_rates[tag];
      if (tag < kShared) ratios[kShared] *= ratios[tag], log_ratios[kShared] += log_ratios[tag];
    }
    int left = found.planted;
    GPUQ_ROLLED
    for (int i = left; i < found.held(); ++i)
      if (kept >> Resampler::tag_of(found.periods[i].source) & 1) found.periods[left++] = found.periods[i];
    found.count = left;
  }

  // The likelihood ratio of what was kept, times exp(log_factor).
  GPUQ_INLINE double ratio(double log_factor) const {
    return ratios[Resampler::kShared] * exponential(log_factor + log_ratios[Resampler::kShared]);
  }
};
