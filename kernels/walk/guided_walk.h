// Guided importance sampling for Lindley recursions and sums. Twin of gpuq/estimators/walk/guided.py.
//
// Two copies of the queue start one slot apart on the same stationary input. The sum of f(older) - f(newer) until
// they meet has mean E f(Q). Draws lean toward where a grid solution expects score; paths split when
// weight * importance grows, and play roulette when it shrinks. Errors in the guide cost variance, never bias.
// A geometric sum is one copy that only rises, until its chain ends or it passes the level.
#pragma once
#include "chain.h"
#include "sampler.h"
#include "window.h"

// f: the expectation over the last stage, given content q and y = q + the other stages. See docs/methods.md.
struct WalkScore {
  GPUQ_FIELDS_WalkScore;

  // The score and the divisor.
  GPUQ_INLINE Pair operator()(int phase, double q, double y, double top) const {
    const double room = level - y;
    double f = q > level ? above[phase] : 0;
    if (tail[phase] != 0 && greater(top, 0.0) > level) f += tail[phase] * survival[law[phase]](room);
    if (below != 0) f += level < 1 ? below : top > level - 1 ? below * survival[law[phase]](room - 1) : 0;
    const double lost = stop_loss.size ? stop_loss[law[phase]](top - y) : 0;
    f += loss * lost;
    if (excess != 0 && q <= level) f += excess * residual[0](level - q);
    if (overshoot != 0) {
      const Table& beyond = stop_loss[law[phase]];
      const double gain = q <= level ? beyond(room) : room > 0 ? beyond(room) - mean[phase] + room : 0;
      f += overshoot * (gain - (top < level ? beyond(room) : lost));
    }
    return {f, divisor * lost};
  }
};

struct GuidedWalkPlan {
  GPUQ_FIELDS_GuidedWalkPlan;
};

struct Copies {
  double older, newer, weight;
  i64 slot;
  int phase, splits;
};

struct GuidedWalkKernel : Branches<Copies> {
  typedef GuidedWalkPlan Plan;
  enum GapClass { kWideGap, kNarrowGap, kFirstSlot };

  GPUQ_INLINE void start(const Plan& plan, const Random& random, double* ages) {
    draws.open(0);
    int phase = search(plan.initial.data(), (int)plan.walk.phases, plan.walk.phases > 1 ? random.pair(1, 0).first : 0);
    path = {plan.start, plan.start, plan.initial_ratio[phase], 0, phase, 0};
    for (int i = 0; i < plan.walk.chains.size; ++i)
      ages[i] = plan.walk.chains[i].stationary_age(phase, random.pair(1, i).second);
    score = plan.score.loss * plan.clipped_work;
    divisor = plan.score.divisor * plan.clipped_work;
    steps = 0;
    node = waiting = 0;
  }

  GPUQ_INLINE void locate(const Plan& plan, double position) {
    if (position < plan.edges[node] || position >= plan.edges[node + 1])
      node = search(plan.edges.data(), (int)plan.edges.size - 1, position);
  }

  GPUQ_INLINE double lead(const Plan& plan) const {
    return path.older < plan.rest ? path.older : greater(path.older, path.newer);
  }

  GPUQ_INLINE int gap_class(const Plan& plan) const {
    return 2 * magnitude(path.older - path.newer) < magnitude(lead(plan) - plan.rest) ? kNarrowGap : kWideGap;
  }

  // Draws one slot, scores it, and says whether the path goes on.
  GPUQ_INLINE bool move(const Plan& plan, const Random& random, double* ages) {
    const Walk& walk = plan.walk;
    const i64 nodes = plan.edges.size - 1, stages = walk.scale.size;
    const bool both = plan.paired && path.slot > 0;
    const i64 rows = (!plan.paired ? kWideGap : both ? gap_class(plan) : kFirstSlot) * nodes;
    u64 index = 2 * walk.pairs * path.slot++;
    double change = 0, top = walk.buffer;
    for (int stage = 0; stage < stages; ++stage, ++index) {
      if (stage == stages - 1) {
        const Pair older = plan.score(path.phase, path.older, path.older + change, top);
        const Pair newer = both ? plan.score(path.phase, path.newer, path.newer + change, top) : Pair{0, 0};
        score += path.weight * (older.first - newer.first);
        divisor += path.weight * (older.second - newer.second);
      }
      const i64 choice = stage * walk.phases + path.phase;
      double u = draws.uniform(random, index);
      if (plan.sampler.cells[choice] > 1) {
        locate(plan, lead(plan) + change);
        Biased draw = plan.sampler.bias(choice, rows + node, u);
        u = draw.uniform;
        path.weight *= draw.ratio;
      }
      const double amount = walk.scale[stage] * plan.sampler.value(choice, u);
      change += stage == stages - 1 ? amount : lesser(amount, plan.largest_arrival);
      if (stage == 0 && walk.dam) top += change;
    }
    path.older = walk.settle(path.older + change, top);
    if (both) path.newer = walk.settle(path.newer + change, top);
    const double gap = magnitude(path.older - path.newer);
    if (plan.paired ? gap <= walk.tolerance : path.older > plan.score.level) return false;

    locate(plan, lead(plan));
    for (int i = 0; i < walk.chains.size; ++i) {
      const double* outlook = &plan.outlook[((2 * i + gap_class(plan)) * nodes + node) * walk.phases];
      path.weight *= walk.chains[i].advance(path.phase, ages[i], outlook, draws.uniform(random, index++));
    }
    if (!(path.weight > 0)) return false;

    const double* guide = &plan.importance[3 * (node * walk.phases + path.phase)];
    const double worth = path.weight * (guide[0] + lesser(guide[1], guide[2] * gap));
    return keep_within_window(worth, plan.window_centre, random, index, walk.chains.size, ages);
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* ages, Outcome& outcome) {
    steps += 1;
    if (move(plan, random, ages) || resume(plan.walk.chains.size, ages)) return false;
    outcome = {score, divisor, steps};
    return true;
  }
};
