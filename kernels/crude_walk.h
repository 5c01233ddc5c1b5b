// Plain simulation of a Lindley recursion. Twin of gpuq/estimators/walk/crude.py.
//
// One copy starts at slot 0 and another at slot `window`, on the same stationary input. What the first observes,
// less what the second does, until they meet, has mean window * (the steady-state value): there is no warm-up bias.
#pragma once
#include "chain.h"
#include "philox.h"

struct CrudeWalkPlan {
  Walk walk;
  double start;
  i64 window;
  double low;  // a content in (low, high] scores `inside`
  double high;
  double inside;
  double loss;  // and each unit of lost work this
  Span<double> initial;
  Span<double> flat;
  Span<i64> law;  // by stage and phase
  Span<Table> quantiles;
};

struct CrudeWalkKernel {
  typedef CrudeWalkPlan Plan;
  Draws draws;
  double older, newer, score;
  i64 slot;
  int phase;

  GPUQ_INLINE void start(const Plan& plan, const Random& random, double* ages) {
    draws.open(0);
    older = newer = plan.start;
    score = 0;
    slot = 0;
    phase = search(plan.initial.data(), (int)plan.walk.phases, random.pair(1, 0).first);
    for (int i = 0; i < plan.walk.chains.size; ++i)
      ages[i] = plan.walk.chains[i].stationary_age(phase, random.pair(1, i).second);
  }

  static GPUQ_INLINE double observe(const Plan& plan, double& content, double change, double top) {
    double offered = content + change;
    content = plan.walk.settle(offered, top);
    return (content > plan.low && content <= plan.high) * plan.inside + plan.loss * greater(offered - top, 0.0);
  }

  // A vector of slots within the window, where one law gives the capacity and one the arrivals.
  GPUQ_OUTLINE void plain_slots(const Plan& plan, const Random random) {
    double drained[kVectorWidth], change[kVectorWidth], contents[kVectorWidth];
    draws.load(random, slot / kVectorWidth);
    const Table &capacity = plan.quantiles[plan.law[0]], &arrivals = plan.quantiles[plan.law[1]];
    quantiles_of(capacity, capacity, draws.firsts, drained);
    quantiles_of(arrivals, arrivals, draws.seconds, change);
    const double scale = plan.walk.scale[0], top = plan.walk.buffer, low = plan.low, high = plan.high;
    GPUQ_SIMD
    for (int i = 0; i < kVectorWidth; ++i) change[i] += scale * drained[i];
    double content = older;
    if (top < 1e200) {
      GPUQ_UNROLL
      for (int i = 0; i < kVectorWidth; ++i) contents[i] = content = clamp(content + change[i], 0.0, top);
    } else {
      // The content is the walk less its least value so far: two short chains of dependent operations, not one long.
      double walked = 0, least = -content;
      GPUQ_UNROLL
      for (int i = 0; i < kVectorWidth; ++i) {
        walked += change[i];
        least = lesser(least, walked);
        contents[i] = content = walked - least;
      }
    }
    i64 inside = 0;
    GPUQ_ROLLED
    for (int i = 0; i < kVectorWidth; ++i) inside += (contents[i] > low) & (contents[i] <= high);
    score += inside * plan.inside;
    older = plan.walk.settle(content, top);
    slot += kVectorWidth;
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* ages, Outcome& outcome) {
    const Walk& walk = plan.walk;
    if (slot + kVectorWidth <= plan.window && walk.pairs == 1 && !walk.dam && plan.loss == 0) {
      plain_slots(plan, random);
      return false;
    }
    u64 index = 2 * walk.pairs * slot;
    double change = 0, top = walk.buffer;
    for (int stage = 0; stage < walk.scale.size; ++stage) {
      change +=
          walk.scale[stage] * plan.quantiles[plan.law[stage * walk.phases + phase]](draws.uniform(random, index++));
      if (stage == 0 && walk.dam) top += change;
    }
    for (int i = 0; i < walk.chains.size; ++i)
      walk.chains[i].advance(phase, ages[i], plan.flat.data(), draws.uniform(random, index++));
    score += observe(plan, older, change, top);
    if (slot++ < plan.window) return false;
    score -= observe(plan, newer, change, top);
    if (magnitude(older - newer) > walk.tolerance) return false;
    outcome = {score / plan.window, 0, (double)slot};
    return true;
  }
};
