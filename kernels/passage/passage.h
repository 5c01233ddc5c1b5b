// A guided walk with a clock. Twin of gpuq/estimators/passage/kernel.py.
//
// Each step scores the chance that its last stage passes the level in time, and then goes on given that it does not.
// Draws lean toward where the mesh expects passages with the time that is left, and carry their likelihood ratio.
#pragma once
#include "passage/leaps.h"
#include "sampler.h"
#include "walk/chain.h"
#include "walk/window.h"

struct PassagePlan {
  GPUQ_FIELDS_PassagePlan;
};

struct Climber {
  double room, left, weight;  // up to the level; of the time
  i64 slot;                   // pairs of uniforms taken
  int phase, splits;
};

struct PassageKernel : Branches<Climber> {
  typedef PassagePlan Plan;
  // What becomes of the path if the step that ends its leap has a large value, and if it has none. It stands in scratch
  // memory, before the ages, since a GPU has no registers to spare.
  struct Leap {
    double reached;  // the weight's factor in the first case
    double room, left, factor;
    double least_room;  // what a dam's top leaves
    double start;       // the room before the leap
  };
  static constexpr int kLeapWords = sizeof(Leap) / 8;

  GPUQ_INLINE void start(const Plan& plan, const Random& random, double* scratch) {
    double* ages = scratch + kLeapWords;
    draws.open(0);
    int phase = search(plan.initial.data(), (int)plan.walk.phases, plan.walk.phases > 1 ? random.pair(1, 0).first : 0);
    path = {plan.level, plan.horizon, plan.initial_ratio[phase], 0, phase, 0};
    for (int i = 0; i < plan.walk.chains.size; ++i)
      ages[i] = plan.walk.chains[i].stationary_age(phase, random.pair(1, i).second);
    score = divisor = steps = 0;
    node = waiting = 0;
  }

  GPUQ_INLINE int epoch(const Plan& plan) const {
    return (int)clamp(round_up(path.left * plan.epochs_per_time), 0.0, (double)(plan.row_epoch.size - 1));
  }

  GPUQ_INLINE int locate(const Plan& plan) {
    const double position = plan.frame * path.left - path.room;
    if (position < plan.edges[node] || position >= plan.edges[node + 1])
      node = search(plan.edges.data(), (int)plan.edges.size - 1, position);
    return node;
  }

  GPUQ_INLINE void collect(const Plan& plan, double mass) {
    score += path.left < plan.window ? mass * plan.gain : mass;
    if (plan.window != 0) divisor -= mass * lesser(path.left / plan.window, 1.0);
  }

  // Moves the path to one step of its leap.
  GPUQ_INLINE void take_leap(const Plan& plan, const Random& random, int tier, int row, volatile Leap& leap) {
    const Leaps& leaps = plan.leaps;
    const int stages = (int)plan.walk.scale.size;
    const Pair common = draws.pair(random, path.slot++);
    const Pair picked = leaps.pick_step(tier, common.first);
    const double length = leaps.length[tier], before = picked.first;
    leap.reached = picked.second;
    leap.start = path.room, leap.room = path.room, leap.left = path.left;
    double log_ratio = 0;
    for (int stage = 0; stage < stages; ++stage) {
      const int entry = tier * stages + stage;
      const Pair u = draws.pair(random, path.slot++);
      const Pair z = leaps.normal(entry, leaps.lean[row * stages + stage], length, u.first);
      const double part = leaps.sum(entry, before, z.first, u.second);
      const double whole = leaps.sum(entry, length, z.first, u.second);
      log_ratio += z.second;
      path.room -= plan.walk.scale[stage] * part;
      leap.room = leap.room - plan.walk.scale[stage] * whole;
      if (stage == 0) path.left -= plan.timed ? part : before, leap.left = leap.left - (plan.timed ? whole : length);
    }
    if (leaps.off_floor != 0) {
      const double start = leap.start, end = leap.room;
      path.room = lesser(path.room, plan.level - leaps.from_lowest(tier, before, start - path.room, common.second));
      leap.room = lesser(end, plan.level - leaps.from_lowest(tier, length, start - end, common.second));
    }
    leap.reached = leap.reached * leaps.exp(log_ratio + before * leaps.log_small[tier]);
    leap.factor = leaps.exp(log_ratio + (length - 1) * leaps.log_small[tier]);
  }

  // A uniform above `passing`. A leap favours the large values, and is cut short if it draws one.
  GPUQ_INLINE double draw(const Plan& plan, int choice, int row, double v, double passing, int entry, int& tier) {
    const Sampler& sampler = plan.sampler;
    if (passing > 0 || tier) {
      const int count = (int)sampler.cells[choice];
      const double* sums = &sampler.cumulative[sampler.first_row[choice] + (i64)row * (count + 1)];
      const double* edges = &sampler.edges[sampler.first_edge[choice]];
      const int at = search(edges, count, passing);
      const double low = sums[at] + (passing - edges[at]) / (edges[at + 1] - edges[at]) * (sums[at + 1] - sums[at]);
      const double boost = plan.leaps.boost[entry], cut = greater(sums[plan.leaps.first_small[entry]], low);
      const double favoured = boost * (cut - low), total = favoured + (1 - cut);
      const bool large = v * total < favoured;
      v = lesser(large ? low + v * total / boost : cut + (v * total - favoured), 1 - 0x1p-53);
      path.weight *= large ? total / boost : total;
      if (large) tier = 0;
    }
    const Biased drawn = sampler.bias(choice, row, v);
    path.weight *= drawn.ratio;
    return drawn.uniform;
  }

  // Draws one step or leap, scores it, and says whether the path goes on.
  GPUQ_INLINE bool move(const Plan& plan, const Random& random, volatile Leap& leap, double* ages) {
    const Walk& walk = plan.walk;
    const int nodes = (int)plan.edges.size - 1, stages = (int)walk.scale.size;
    const int rows = (int)plan.row_epoch[epoch(plan)] * nodes, row = rows + locate(plan);
    int tier = plan.leaps.tier(row, path.room, plan.reflects ? plan.level : walk.buffer);
    leap.reached = 1, leap.least_room = -1e300;
    if (tier) take_leap(plan, random, tier, row, leap);
    u64 index = 2 * path.slot;
    path.slot += walk.pairs;
    bool alive = true;
    for (int stage = 0; stage < stages; ++stage) {
      const int choice = stage * (int)walk.phases + path.phase;
      const int entry = tier * stages + stage;
      double passing = 0, u = draws.uniform(random, index++);
      if (stage == stages - 1 && plan.survival.size && alive && leap.least_room < 0) {
        passing = plan.survival[plan.last_law[path.phase]](path.room);
        if (tier)
          passing =
              lesser(passing, plan.sampler.edges[plan.sampler.first_edge[choice] + plan.leaps.first_small[entry]]);
        collect(plan, path.weight * leap.reached * passing);
      }
      if (plan.sampler.cells[choice] > 1) u = draw(plan, choice, rows + locate(plan), u, passing, entry, tier);
      const double amount = plan.sampler.value(choice, u);
      path.room -= walk.scale[stage] * amount;
      if (stage > 0) continue;
      path.left -= plan.timed ? amount : 1;
      alive = path.left >= 0 && (!walk.dam || plan.reflects || path.room < walk.buffer);
      if (walk.dam && plan.reflects) leap.least_room = plan.level - walk.buffer - walk.scale[0] * amount;
    }
    path.weight *= tier ? leap.factor : leap.reached;
    path.room = tier ? leap.room : greater<double>(path.room, leap.least_room);
    if (tier) path.left = leap.left, alive = path.left >= 0;
    if (alive && path.room < 0 && (tier || !plan.survival.size)) collect(plan, path.weight);
    if (plan.reflects) path.room = lesser(path.room, plan.level);
    if (!alive || path.room < 0 || path.left < 1 - plan.timed) return false;
    if (!plan.reflects && path.room >= walk.buffer) return false;

    const i64 here = (epoch(plan) * nodes + locate(plan)) * walk.phases;
    for (int i = 0; i < walk.chains.size; ++i) {
      const double* outlook = &plan.outlook[i * plan.importance.size + here];
      path.weight *= walk.chains[i].advance(path.phase, ages[i], outlook, draws.uniform(random, index++));
    }
    if (!(path.weight > 0)) return false;
    const double worth = path.weight * plan.importance[here + path.phase];
    return keep_within_window(worth, plan.window_centre, random, index, walk.chains.size, ages);
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* scratch, Outcome& outcome) {
    double* ages = scratch + kLeapWords;
    steps += 1;
    if (move(plan, random, *(Leap*)scratch, ages) || resume(plan.walk.chains.size, ages)) return false;
    outcome = {score, divisor, steps};
    return true;
  }
};
