// The kernel for the chance of any overflow within a horizon. Twin of gpuq/families/fluid/twin/overflow.py; the
// identity that it rests on opens gpuq/families/fluid/overflow.py.
#pragma once
#include "kernel.h"

struct Ages {
  GPUQ_FIELDS_Ages;

  GPUQ_INLINE double up_to(double time) const { return round_down((time - youngest) / lag) + 1; }
};

// Two queues that run backward from now, the second a lag behind the first, and when each first passes the level.
struct RiseScan {
  static constexpr double kDirection = 1;
  const Statistic* statistic;
  const Ages* ages;
  const double* ends;  // of all reaches
  i64 first_reach;
  double first, second;
  double time, second_time;  // negative until there is a passage
  bool ended;

  GPUQ_INLINE bool decided() const { return ended; }

  // How many of the `count` youngest ages lie between the two passages.
  GPUQ_INLINE double ages_between(double count) const {
    if (time < 0) return 0;
    if (second_time < 0) return count - ages->up_to(time);
    i64 rung = 0;
    while (rung < ages->chances.size - 1 && ends[first_reach + rung] <= second_time) ++rung;
    const double weight = 1 / ages->chances[rung];
    return (1 - weight) * count + (weight * ages->up_to(second_time) - ages->up_to(time));
  }

  GPUQ_INLINE double score() const { return ages_between(ages->count); }

  GPUQ_INLINE bool skips(double from, double to, double change, double stray) {
    const bool leads = time<0, follows = to> ages->lag;
    const double lowest = follows ? second : first, highest = leads ? first : second;
    if (!leads && !follows) return true;
    if ((follows && from < ages->lag) || lowest + lesser(change, 0.0) - stray <= 0 ||
        highest + greater(change, 0.0) + stray > statistic->upper)
      return false;
    first += change, second += follows ? change : 0;
    return true;
  }

  GPUQ_INLINE void advance(double from, double to, double rate) {
    rate = statistic->settled(rate);
    const double upper = statistic->upper;
    if (time < 0) {
      const double next = first + rate * (to - from);
      if (next > upper) time = from + (upper - first) / rate;
      first = greater(next, 0.0);
    }
    if (to <= ages->lag) return;
    from = greater(from, ages->lag);
    const double next = second + rate * (to - from);
    if (next > upper) second_time = from + (upper - second) / rate;
    second = greater(next, 0.0);
    ended = next > upper || (time < 0 && first == 0);  // two queues that have met pass together
  }
};

struct OverflowPlan {
  GPUQ_FIELDS_OverflowPlan;
  typedef RiseScan Passage;
  static constexpr int kRectanglesPerCell = 6;

  GPUQ_INLINE bool windowed() const { return false; }
  GPUQ_INLINE double foreseen(i64 proposal) const { return proposals.end[proposal * ages.chances.size]; }

  GPUQ_INLINE i64 reach(i64 proposal, double spare_uniform) const {
    i64 rung = 0;
    while (rung + 1 < ages.chances.size && spare_uniform < ages.chances[rung + 1]) ++rung;
    return proposal * ages.chances.size + rung;
  }

  GPUQ_INLINE double divisor(const Passage& scan, double score) const {
    return score != 0 && ages.seen > 0 ? -score * scan.ages_between(ages.seen) / scan.score() : 0;
  }

  GPUQ_INLINE void open(Passage& scan, i64 proposal, double) const {
    scan = {&statistic, &ages, &proposals.end[0], proposal * ages.chances.size, 0, 0, -1, -1, false};
  }
};

typedef FluidPathKernel<OverflowPlan> OverflowKernel;
