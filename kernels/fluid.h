// Fluid queues, event by event. Twin of gpuq/estimators/fluid/simulate.py.
//
// Sources start stationary. One empty buffer opens at time 0 and another at time `window`; what the first scores,
// less what the second does, until they meet, has mean window * (the steady-state rate of score). No regeneration
// is needed. From that is taken what each long period would score in the fluid limit, whose mean is known.
#pragma once
#include "calendar.h"
#include "fluid_meter.h"
#include "periods.h"

struct FluidPlan {
  Periods periods;
  Meter meter;
  double capacity;  // less the constant rates
  double rate_tolerance;
  double window;
  double factor;
  double control_mean;
  double far;  // above this the copies play roulette each time the clock doubles
  double remainder_score;
  double remainder_divisor;
  i64 leaves;
  Span<i64> roots;  // by source: the kind whose moves give its stationary start
  Span<double> rate;
  Span<i64> active;
  Span<i64> whole;       // lengths round up to whole slots
  Span<i64> spawn;       // for a clock of arrivals, the root of its flows; else -1
  Span<i64> census;      // by source: the root of its number of flows at time 0; else -1
  Span<i64> veteran;     // by source: the root of those flows
  Span<double> control;  // by kind: hinge, slope, second hinge, second slope, jump at the first hinge
};

struct FluidKernel {
  typedef FluidPlan Plan;
  static constexpr u32 kOwnStream = 0xFFFFFFFFu, kFlowStream = 1u << 30, kVeteranStream = 1u << 31;
  struct Source {
    Draws draws;
    double clock, index;
  };

  // This lane's scratch memory.
  struct Room {
    Calendar calendar;
    i64* kinds;  // by slot; a free slot holds the next free one
    double* tilted;
    Source* sources;
    GPUQ_INLINE Room(const Plan& plan, double* scratch)
        : calendar{scratch, (i64*)scratch + 2 * plan.leaves, (int)plan.leaves},
          kinds((i64*)scratch + 4 * plan.leaves),
          tilted(scratch + 5 * plan.leaves),
          sources((Source*)(tilted + plan.periods.epochs_per_time.size)) {}
  };

  Copy older, newer;
  double now, mark, net, score, divisor, control, boosted, survival_weight, steps;
  int mode, active, free_slot, marks, started, veterans;
  bool was_silent, overflowed;

  GPUQ_INLINE void start(const Plan& plan, const Random& random, double* scratch) {
    Room room(plan, scratch);
    room.calendar.clear();
    for (int slot = 0; slot < plan.leaves; ++slot) room.kinds[slot] = slot + 1;
    for (int tilt = 0; tilt < plan.periods.epochs_per_time.size; ++tilt) room.tilted[tilt] = 1;
    mode = search(plan.periods.modes.data(), (int)plan.periods.modes.size - 1, random.pair(kOwnStream, 0).first);
    older = newer = {0, 0};
    now = score = divisor = control = steps = 0;
    boosted = survival_weight = 1;
    mark = plan.window;
    net = -plan.capacity;
    active = marks = started = veterans = 0;
    free_slot = (int)plan.roots.size;
    was_silent = overflowed = false;
  }

  // Switches on a period that starts at `from`, and returns its end.
  GPUQ_INLINE double begin(const Plan& plan, Room& room, int slot, Period period, double from) {
    const int kind = period.kind;
    const double length = plan.whole[kind] ? greater(round_up(period.length), 1.0) : period.length;
    net += plan.rate[kind];
    active += (int)plan.active[kind];
    room.kinds[slot] = kind;
    room.calendar.set(slot, plan.meter.slotted ? round_up(from + length) : from + length);
    const double* limit = &plan.control[5 * kind];
    if (length > limit[0] && from <= plan.window) {
      const double lead = plan.window - from;
      control += limit[1] * lesser(length - limit[0], lead) + limit[3] * clamp(length - limit[2], 0.0, lead) +
                 limit[4] * (length - limit[0] <= lead);
    }
    return from + length;
  }

  // Draws the one period that the next event calls for. Events are told apart here, so that `draw` is compiled once.
  GPUQ_INLINE void next_period(const Plan& plan, const Random& random, Room& room) {
    const bool starting = started < plan.roots.size;
    int slot = starting ? started : room.calendar.next_owner();
    int ended = (int)(starting ? plan.roots[slot] : room.kinds[slot]);
    if (!starting) {
      net -= plan.rate[ended];
      active -= (int)plan.active[ended];
      if (slot >= plan.roots.size) {
        room.calendar.set(slot, kNever);
        room.kinds[slot] = free_slot;
        free_slot = slot;
        return;
      }
    }
    Source& source = room.sources[slot];
    if (starting && veterans == 0) {
      source.draws.open(slot);
      source.clock = source.index = 0;
    }
    // Pass 0 draws a flow, or the number of flows at time 0; pass 1 the source's own next period.
    const i64 extra = !starting ? plan.spawn[ended] : veterans ? plan.veteran[slot] : plan.census[slot];
    for (int pass = extra < 0; pass < 2; ++pass) {
      const Pair pair = pass ? source.draws.pair(random, (u64)(i64)source.index)
                             : random.pair(slot | (starting ? kVeteranStream : kFlowStream),
                                           starting ? veterans : (i64)source.index);
      const Period period =
          plan.periods.draw(pass ? ended : (int)extra, source.index, source.clock, pair, mode, boosted, room.tilted);
      if (!pass && starting && veterans == 0) {
        veterans = (int)period.length;
      } else if (!pass && free_slot == plan.leaves) {
        overflowed = true;
      } else {
        const int place = pass ? slot : free_slot;
        if (!pass) free_slot = (int)room.kinds[place];
        const double end = begin(plan, room, place, period, pass ? source.clock : now);
        if (pass) source.clock = end;
        veterans -= !pass && starting;
      }
      if (veterans) return;
    }
    source.index += 1;
    started += starting;
  }

  // Runs both buffers up to `end`, and says whether the replication goes on.
  GPUQ_INLINE bool flow(const Plan& plan, const Random& random, double end) {
    const Meter& meter = plan.meter;
    const double rate = greater(net, -net) > plan.rate_tolerance ? net : 0;
    const bool onset = was_silent && active, both = now >= plan.window;
    double gained = meter.advance(older, now, end, rate, active, onset);
    if (both) gained -= meter.advance(newer, now, end, rate, active, onset && now > plan.window);
    score += survival_weight * gained;
    was_silent = !active;
    now = end;
    if (both && meter.met(older, newer, now)) return false;
    if (now < mark) return true;
    mark *= 2;
    marks += 1;
    if (!(newer.content > plan.far)) return true;
    // From far above, the gap's remaining score is known on average; half the paths go on to find the difference.
    const bool survives = random.pair(kOwnStream, marks).first < 0.5;
    const double remainder = (survives ? -survival_weight : survival_weight) * (older.content - newer.content);
    score += plan.remainder_score * remainder;
    divisor += plan.remainder_divisor * remainder;
    survival_weight *= 2;
    return survives;
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* scratch, Outcome& outcome) {
    Room room(plan, scratch);
    steps += 1;
    const double event = started < plan.roots.size ? 0 : room.calendar.next_time(), end = lesser(event, mark);
    if (!overflowed && (end <= now || flow(plan, random, end))) {
      if (event <= now) next_period(plan, random, room);
      return false;
    }
    const double weight = plan.periods.weight(boosted, room.tilted) / plan.window;
    const double total = plan.factor * (plan.control_mean + weight * (score - control));
    outcome = {overflowed ? from_bits(-1) : total, weight * divisor, steps};  // NaN reports the overflow
    return true;
  }
};
