// Picks a path that ends near the level. Twin of gpuq/families/fluid/twin/resampling.py, which gives the reasons.
#pragma once
#include "long_periods.h"
#include "scans.h"
#include "switches.h"

struct Resampling {
  GPUQ_FIELDS_Resampling;
};

struct Resampler {
  // A switch has the tag 2 * part + alternative, or kShared if it is drawn only once.
  static constexpr int kParts = 6, kShared = 2 * kParts, kTags = kShared + 1, kCombinations = 1 << kParts, kNodes = 32;

  struct Sums {
    double change, moment;
  };

  Sums sums[(kNodes + 2) * kTags];  // by tag, of the switches at time 0, up to each node, and after the last
  double nodes_per_time, by_tag[kTags];
  double inputs[kCombinations], highest[kCombinations], times[kCombinations], barrier[kCombinations];
  double promise[kCombinations];

  GPUQ_INLINE void open(double last_node) {
    team::lead([&] { nodes_per_time = kNodes / last_node; });
    team::share((kNodes + 1) * kTags, [&](int at) { sums[kTags + at] = {0, 0}; });
  }

  static GPUQ_INLINE int place(double time, int tag, double per_time) {
    return (int)round_up(lesser(time * per_time, kNodes + 1.0)) * kTags + tag;
  }

  GPUQ_INLINE void add(int at, double time, double change) {
    team::add(sums[at].change, change), team::add(sums[at].moment, change * time);
  }

  GPUQ_OUTLINE bool add_some(const Switches& given, i64& done) {
    const Local<const Switches> switches = given;
    const double per_time = nodes_per_time;
    return switches.scatter_some(
        done, [&](double time, int tag) { return place(time, tag, per_time); },
        [&](i64 at, int own) { add(own, switches.stored[at].time, switches.stored[at].change); });
  }

  static GPUQ_INLINE int tag_of(i64 identity) { return identity < 0 ? kShared : identity & 15; }

  // From the last bits of a uniform, on which nothing else depends.
  static GPUQ_INLINE int tag_from(double uniform) {
    const int bits = (int)bits_of(uniform + (1 - 0x1p-53));
    return 2 * ((bits >> 1 & 255) * kParts >> 8) + (bits & 1);
  }

  // Combination c takes from part k the alternative that bit k of c names.
  static GPUQ_INLINE void combine(const double* by_tag, double* totals) {
    if (team::kSize > 1) {
      return team::share(kCombinations, [&](int c) {
        double total = by_tag[kShared];
        GPUQ_UNROLL
        for (int part = 0; part < kParts; ++part) total += by_tag[2 * part + (c >> part & 1)];
        totals[c] = total;
      });
    }
    totals[0] = by_tag[kShared];
    GPUQ_UNROLL_ON_HOST
    for (int part = 0; part < kParts; ++part) {
      const double first = by_tag[2 * part], second = by_tag[2 * part + 1];
      double* upper = totals + (1 << part);
      GPUQ_SIMD_ON_HOST
      for (int c = 0; c < 1 << part; ++c) upper[c] = totals[c] + second, totals[c] += first;
    }
  }

  // How much each combination promises. `responsibility(time)` is that of the path's proposal.
  template <class Responsibility>
  GPUQ_INLINE void promises(const double* initial_rates, const Statistic& wanted, double theta, double slack_per_bend,
                            Responsibility responsibility) {
    double previous = 0, rise = 0, bends = 0;
    const double upper = wanted.upper, lower = wanted.lower, tolerance = wanted.tolerance;
    team::share(kTags, [&](int tag) { by_tag[tag] = initial_rates[tag], sums[tag] = {by_tag[tag], 0}; });
    combine(by_tag, promise);
    team::share(kCombinations, [&](int c) { highest[c] = 0, times[c] = 0, barrier[c] = lower; });
    GPUQ_ROLLED
    for (int node = 1; node <= kNodes; ++node) {
      const double time = node / nodes_per_time;
      GPUQ_ROLLED
      for (int tag = team::rank(); tag < kTags; tag += team::kSize) {
        Sums &own = sums[node * kTags + tag], earlier = sums[(node - 1) * kTags + tag];
        own = {own.change + earlier.change, own.moment + earlier.moment};
        by_tag[tag] = own.change * time - own.moment;
      }
      combine(by_tag, inputs);
      bends += node > 1 ? magnitude(inputs[0] - previous - rise) : 0;
      rise = inputs[0] - previous, previous = inputs[0];
      team::share(kCombinations, [&](int c) {
        const double before = highest[c], input = inputs[c] > barrier[c] ? inputs[c] : -1e300;
        times[c] = greater(times[c], (input > before + tolerance) & (before <= upper) ? time : 0);
        highest[c] = greater(before, input), barrier[c] = input > lower ? lower : 1e300;
      });
    }
    const double per_slack = 1 / (slack_per_bend * bends / (kNodes - 1) + 1e-300);
    const bool is_loss = wanted.kind == Statistic::kLoss;
    team::share(kCombinations, [&](int c) {
      const double beyond = highest[c] - upper,
                   worth = is_loss ? (promise[c] > wanted.rate_tolerance ? promise[c] : 0) : 1;
      promise[c] = worth * responsibility(times[c]) * exponential(lesser(beyond * per_slack, -theta * beyond));
    });
  }

  // Returns a bit for each tag that is kept, and multiplies `weight` by what makes the pick stand for the mean of all.
  GPUQ_INLINE u32 pick(double defensive_share, double uniform, double& weight) const {
    double mean = 0;
    GPUQ_ROLLED
    for (int c = 0; c < kCombinations; ++c) mean += promise[c];
    mean = mean / kCombinations + 1e-280;
    weight /= kCombinations;
    const i64 picked =
        pick_weighted(kCombinations, uniform, weight, [&](i64 c) { return promise[c] + defensive_share * mean; });
    u32 kept = 1 << kShared;
    for (int part = 0; part < kParts; ++part) kept |= 1 << (2 * part + (picked >> part & 1));
    return kept;
  }
};
