// Fluid queues, event by event. Twin of gpuq/estimators/fluid/simulate.py.
//
// Sources start stationary. One empty buffer opens at time 0 and another at time `window`; what the first scores,
// less what the second does, until they meet, has mean window * (the steady-state rate of score). No regeneration
// is needed. From that is taken what each long period would score in the fluid limit, whose mean is known,
// and what the chance excess of every other period would add to it, whose mean is 0.
#pragma once
#include "calendar.h"
#include "fluid_meter.h"
#include "periods.h"

// What changes as a period ends, where the next kind is certain and two kinds alternate from there on.
struct Turn {
  i64 kind;  // else -1
  i64 spawn;
  i64 activity;
  double rate;
  double surplus;  // the surprise is surplus * length + offset
  double offset;
};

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
  double leverage_above;     // score per unit of extra input, for a copy above the level
  double leverage_promised;  // and for one on its way there
  double longest_surprise;
  i64 leaves;
  Span<double> surprise;  // by kind: extra input per unit of length; to come after it; to come as it ends, on average
  Span<i64> roots;        // by source: the kind whose moves give its stationary start
  Span<double> rate;
  Span<i64> active;
  Span<i64> whole;       // lengths round up to whole slots
  Span<Turn> turns;      // by the kind that has ended
  Span<i64> spawn;       // for a clock of arrivals, the root of its flows; else -1
  Span<i64> census;      // by source: the root of its number of flows at time 0; else -1
  Span<i64> veteran;     // by source: the root of those flows
  Span<double> control;  // by kind: hinge, slope, second hinge, second slope, jump at the first hinge
};

struct FluidKernel {
  typedef FluidPlan Plan;
  static constexpr u32 kOwnStream = 0xFFFFFFFFu, kFlowStream = 1u << 30, kVeteranStream = 1u << 31;
  static constexpr int kBurst = 4 * kVectorWidth;

  // This lane's scratch memory.
  struct Room {
    Calendar calendar;
    i64* kinds;  // by slot; a free slot holds the next free one
    double* tilted;
    Supply* sources;  // followed by those of the flows, for the sources that are clocks of arrivals: these come first
    GPUQ_INLINE Room(const Plan& plan, double* scratch)
        : calendar((i64*)scratch, (int)plan.leaves),
          kinds((i64*)scratch + 2 * plan.leaves),
          tilted(scratch + 3 * plan.leaves),
          sources((Supply*)(tilted + kModes)) {}
  };

  Copy older, newer;
  double now, mark, net, score, divisor, control, boosted, survival_weight, steps;
  double promised[2];  // these take effect when the clock moves, so that the order of simultaneous events is no matter
  int mode, active, free_slot, marks, started, veterans;
  bool was_silent, overflowed;

  GPUQ_INLINE void start(const Plan& plan, const Random& random, double* scratch) {
    Room room(plan, scratch);
    room.calendar.clear();
    for (int slot = 0; slot < plan.leaves; ++slot) room.kinds[slot] = slot + 1;
    for (int tilt = 0; tilt < kModes; ++tilt) room.tilted[tilt] = 1;
    mode = search(plan.periods.modes.data(), (int)plan.periods.modes.size - 1, random.pair(kOwnStream, 0).first);
    older = newer = {0, 0, 0};
    promised[0] = promised[1] = 0;
    now = score = divisor = control = steps = 0;
    boosted = survival_weight = 1;
    mark = plan.window;
    net = -plan.capacity;
    active = marks = started = veterans = 0;
    free_slot = (int)plan.roots.size;
    was_silent = overflowed = false;
  }

  GPUQ_INLINE double leverage(const Plan& plan, const Copy& copy) const {
    return copy.content > plan.meter.level ? plan.leverage_above : now < copy.promise ? plan.leverage_promised : 0;
  }

  GPUQ_INLINE double leverage(const Plan& plan) const {
    return survival_weight * (leverage(plan, older) - (now >= plan.window ? leverage(plan, newer) : 0));
  }

  // How much more input a period brings than was to be expected when the one before it ended.
  static GPUQ_INLINE double surprise(const Plan& plan, int ended, int kind, double length) {
    const double* terms = plan.surprise.data();
    return terms[3 * kind] * lesser(length, plan.longest_surprise) + terms[3 * kind + 1] - terms[3 * ended + 2];
  }

  // Switches on a period that starts at `from`, and returns its end.
  GPUQ_INLINE double begin(const Plan& plan, Room& room, int slot, int ended, Period period, double from) {
    const int kind = period.kind;
    const double length = plan.whole[kind] ? greater(round_up(period.length), 1.0) : period.length;
    net += plan.rate[kind];
    active += (int)plan.active[kind];
    room.kinds[slot] = kind;
    room.calendar.set(slot, plan.meter.slotted ? round_up(from + length) : from + length);
    const double* limit = &plan.control[5 * kind];
    control += leverage(plan) * surprise(plan, ended, kind, length);
    const double lead = plan.window - from;
    const double promise = (from + length) * (1 - 1e-9);  // safely before the period's own end, however that rounds
    if (length > limit[0]) promised[0] = greater(promised[0], promise);
    if (length - greater(lead, 0.0) > limit[0]) promised[1] = greater(promised[1], promise);
    if (length > limit[0] && lead >= 0) {
      control += limit[1] * lesser(length - limit[0], lead) + limit[3] * clamp(length - limit[2], 0.0, lead) +
                 limit[4] * (length - limit[0] <= lead);
    }
    return from + length;
  }

  GPUQ_INLINE void end_flow(const Plan& plan, Room& room, int slot) {
    net -= plan.rate[room.kinds[slot]];
    active -= 1;
    room.calendar.set(slot, kNever);
    room.kinds[slot] = free_slot;
    free_slot = slot;
  }

  // Draws the one period that the next event calls for. Events are told apart here, so that `draw` is compiled once.
  GPUQ_OUTLINE void next_period(const Plan& plan, const Random& random, Room& room) {
    const bool starting = started < plan.roots.size;
    int slot = starting ? started : room.calendar.next_owner();
    int ended = (int)(starting ? plan.roots[slot] : room.kinds[slot]);
    if (slot >= plan.roots.size) return end_flow(plan, room, slot);
    net -= plan.rate[ended];
    active -= (int)plan.active[ended];
    Supply& source = room.sources[slot];
    if (starting && veterans == 0) {
      source.open(slot);
      if (plan.census[slot] >= 0) room.sources[plan.roots.size + slot].open(slot | kFlowStream);
    }
    // Pass 0 draws a flow, or the number of flows at time 0; pass 1 the source's own next period.
    const i64 extra = !starting ? plan.spawn[ended] : veterans ? plan.veteran[slot] : plan.census[slot];
    for (int pass = extra < 0; pass < 2; ++pass) {
      const Pair pair =
          pass ? source.draws.pair(random, source.index)
               : random.pair(slot | (starting ? kVeteranStream : kFlowStream), starting ? veterans : source.index);
      const Period period = plan.periods.draw(pass ? ended : (int)extra, (double)source.index, source.clock, pair, mode,
                                              boosted, room.tilted);
      if (!pass && starting && veterans == 0) {
        veterans = (int)period.length;
      } else if (!pass && free_slot == plan.leaves) {
        overflowed = true;
      } else {
        const int place = pass ? slot : free_slot;
        if (!pass) free_slot = (int)room.kinds[place];
        const double end = begin(plan, room, place, pass ? ended : (int)extra, period, pass ? source.clock : now);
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
    const double rate = magnitude(net) > plan.rate_tolerance ? net : 0;
    const bool onset = was_silent && active, both = now >= plan.window;
    older.promise = promised[0], newer.promise = promised[1];
    double gained = meter.advance(older, now, end, rate, active, onset);
    if (both) gained -= meter.advance(newer, now, end, rate, active, onset && now > plan.window);
    score += survival_weight * gained;
    was_silent = !active;
    now = end;
    if (both && meter.met(older, newer, now)) return false;
    if (now < mark) return true;
    mark *= 2;
    marks += 1;
    const bool descending = plan.leverage_above > 0 && now >= older.promise;
    if ((descending ? older : newer).content <= plan.far) return true;
    if (meter.measure == Meter::kBusy && now - newer.since <= meter.level) return true;
    // From far above, the gap's remaining score is known on average; half the paths go on to find the difference.
    const bool survives = random.pair(kOwnStream, marks).first < 0.5;
    const double gap = older.content - greater(newer.content, meter.level);
    const double remainder = (survives ? -survival_weight : survival_weight) * gap;
    score += plan.remainder_score * remainder;
    divisor += plan.remainder_divisor * remainder;
    survival_weight *= 2;
    return survives;
  }

  GPUQ_INLINE bool unsettled() const {
    return overflowed || promised[0] > older.promise || promised[1] > newer.promise;
  }

  // Where in its block a supply's period lies, if it is an ordinary one; else -1.
  static GPUQ_INLINE int drawn_ahead(const Plan& plan, const Random& random, Supply& supply, u64 index, double clock,
                                     int ended, int then) {
    if (__builtin_expect(supply.prepared != (i64)(index / kVectorWidth), 0)) {
      if (then < 0 || clock < plan.periods.horizon) return -1;
      plan.periods.prepare(supply, random, index, ended, then);
    }
    return supply.lengths[index % kVectorWidth] < 0 ? -1 : (int)(index % kVectorWidth);
  }

  // Most events find neither copy near anything that changes its score or ends it, and begin a period that was drawn
  // ahead. This takes a burst of those, to the same effect as `flow` and `next_period`.
  template <bool kAges>
  GPUQ_OUTLINE void coast(const Plan& plan, const Random random, Room room) {
    const Meter& meter = plan.meter;
    const bool both = now >= plan.window, moves = meter.measure != Meter::kActivity, slotted = meter.slotted;
    const int least_active = meter.measure == Meter::kOnset || !moves;
    if ((least_active && was_silent) || unsettled()) return;
    const Calm first = meter.calm(older, now), second = both ? meter.calm(newer, now) : Calm{-1, 0, kNever, 0};
    double until = lesser(now < older.promise ? older.promise : mark, now < newer.promise ? newer.promise : mark);
    until = lesser(until, mark);
    const double lever = leverage(plan), longest = plan.longest_surprise, began = now;
    const double tolerance = meter.tolerance, least_gap = both && moves ? tolerance : -1, follows = both;
    const double least_rate = moves ? plan.rate_tolerance : kNever;
    const Turn* turns = plan.turns.data();
    const int sources = (int)plan.roots.size;
    double a = older.content, b = newer.content, clock = now, surprises = 0;
    int left = kBurst;
    for (; left > 0; --left) {
      const double time = room.calendar.next_time();
      const double change = (magnitude(net) > least_rate ? net : 0) * (time - clock);
      const double next_a = keep_above(a + change, tolerance), next_b = keep_above(b + follows * change, tolerance);
      if (time >= until || next_a <= first.low || next_a > first.high || active < least_active) break;
      if (next_b <= second.low || next_b > second.high || next_a - next_b <= least_gap) break;
      if (kAges) {
        older.since = a == 0 ? clock : older.since;
        newer.since = b == 0 ? clock : newer.since;
        if (time - older.since > first.age || time - newer.since > second.age) break;
      }
      a = next_a, b = next_b, clock = time;

      const int slot = room.calendar.next_owner(), ended = (int)room.kinds[slot];
      if (slot >= sources) {
        end_flow(plan, room, slot);
        continue;
      }
      const Turn& turn = turns[ended];
      Supply& source = room.sources[slot];
      int at = drawn_ahead(plan, random, source, source.index, source.clock, ended, (int)turn.kind);
      if (turn.spawn >= 0 && at >= 0) {
        Supply& flows = room.sources[sources + slot];
        const int root = (int)turn.spawn, place = free_slot;
        at = place < plan.leaves ? drawn_ahead(plan, random, flows, source.index, source.clock, root, root) : -1;
        if (at >= 0) {
          free_slot = (int)room.kinds[place];
          surprises += take(room, turns[root], place, flows, at, longest);
          room.calendar.set(place, clock + flows.lengths[at]);
        }
      }
      if (at < 0) {
        older.content = a, newer.content = b, now = clock;
        next_period(plan, random, room);
        if (unsettled()) until = 0;
        continue;
      }
      surprises += take(room, turn, slot, source, at, longest);
      source.index += 1;
      const double end = source.clock += source.lengths[at];
      room.calendar.set(slot, slotted ? round_up(end) : end);
    }
    older.content = a, newer.content = b, now = clock;
    score += survival_weight * (first.rate - second.rate) * (now - began);
    control += lever * surprises;
    steps += kBurst - left;
  }

  // Switches on a period that was drawn ahead, and returns its surprise.
  GPUQ_INLINE double take(Room& room, const Turn& turn, int slot, const Supply& supply, int at, double longest) {
    net += turn.rate;
    active += (int)turn.activity;
    boosted *= supply.densities[at];
    room.kinds[slot] = turn.kind;
    return turn.surplus * lesser(supply.lengths[at], longest) + turn.offset;
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* scratch, Outcome& outcome) {
    Room room(plan, scratch);
    if (started == plan.roots.size) {
      const bool ages = kVectorWidth == 1 || plan.meter.measure >= Meter::kBusy;  // one copy of the code on the GPU
      ages ? coast<true>(plan, random, room) : coast<false>(plan, random, room);
    }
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
