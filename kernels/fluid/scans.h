// What a path of the input scores. Time runs backward from now. Twin of gpuq/families/fluid/twin/scans.py.
#pragma once
#include "portable.h"

struct Statistic {
  enum Kind { kTail, kLoss, kPmf, kOnset, kBusy, kActivity };
  GPUQ_FIELDS_Statistic;

  GPUQ_INLINE double settled(double rate) const { return magnitude(rate) > rate_tolerance ? rate : 0; }
};

// When the net input first passes the upper barrier, unless it falls to the lower one before.
struct PassageScan {
  static constexpr double kDirection = 1;
  const Statistic* statistic;
  double input, upper, lower, deadline, spare_uniform;
  double worth, time;  // of a passage; `time` is negative until there is one
  bool ended;

  GPUQ_INLINE void open(const Statistic& wanted, double late, double uniform) {
    *this = {&wanted, 0, wanted.upper, wanted.lower, late, uniform, 1, -1, false};
  }

  GPUQ_INLINE bool decided() const { return ended; }
  GPUQ_INLINE double score() const { return time < 0 ? 0 : worth; }

  GPUQ_INLINE bool skips(double from, double, double change, double stray) {
    ended = from > deadline;
    if (from == 0 || input + greater(change, 0.0) + stray > upper || input + lesser(change, 0.0) - stray <= lower)
      return false;
    input += change;
    return true;
  }

  GPUQ_INLINE void advance(double from, double to, double rate) {
    rate = statistic->settled(rate);
    if (from == 0 && statistic->kind == Statistic::kLoss) {
      // A slot may lose only part of its excess: take one unit of it at random.
      const double unit = statistic->slotted ? spare_uniform * rate : 0;
      worth = rate, upper += unit, lower += unit, ended = rate <= 0;
      if (ended) return;
    }
    if ((ended = from == 0 && statistic->kind == Statistic::kOnset && rate > statistic->silent_rate)) return;
    const double next = input + rate * (to - from);
    if (next > upper) time = from + greater(upper - input, 0.0) / rate;
    ended = next > upper || (rate < 0 && next <= lower);
    input = next;
  }
};

// Looks ahead, a bin at a time, for a queue that runs toward now from `start`, and so spares it most of the sorting.
struct WindowBounds {
  static constexpr double kDirection = -1;
  double start, window;
  double content, most;  // bounds from above: at present, and anywhere in the window
  double input, floor;   // the net input so far, and the least at an edge before the window
  double floor_time;

  GPUQ_INLINE bool decided() const { return false; }
  GPUQ_INLINE void advance(double, double, double) {}

  GPUQ_INLINE bool skips(double from, double to, double change, double stray) {
    if (to >= start) return true;
    if (to < window) most = greater(most, greater(content + greater(change, 0.0), magnitude(change) + stray) + stray);
    content = greater(content + change, greater(change, 0.0) + stray);
    if (from > start) return false;  // so `input` counts from the very edge that WindowScan's `fall` does
    input += change;
    if (to >= window && input < floor) floor = input, floor_time = to;
    return true;
  }
};

// Runs a queue toward now, from empty at `start`, and counts within the last `window` of time.
struct WindowScan {
  static constexpr double kDirection = -1;
  const Statistic* statistic;
  double start, total;
  double content;  // for activity periods, 1 while a source is on
  double since;    // when the present busy or activity period began
  // By `floor_time` the net input falls this far, so whatever the queue does until then above that is forgotten.
  double fall, floor_time;
  bool was_silent;

  GPUQ_INLINE void open(const Statistic& wanted, double from) { *this = {&wanted, from, 0, 0, 0, 0, 1e300, false}; }

  GPUQ_INLINE bool decided() const { return false; }

  GPUQ_INLINE bool skips(double from, double to, double change, double stray) {
    const Statistic& wanted = *statistic;
    if (to >= start) return true;
    if (from > start || wanted.kind == Statistic::kActivity) return false;
    const double dip = stray - lesser(change, 0.0), least = content - dip,
                 most = content + greater(change, 0.0) + stray;
    const bool forgotten = to > floor_time && greater(content, dip) + wanted.tolerance < fall;
    fall += change;
    if (!forgotten && (least <= wanted.tolerance || most >= wanted.buffer)) return false;
    if (to < wanted.window && wanted.kind != Statistic::kLoss) {
      if (wanted.kind > Statistic::kPmf || (least <= wanted.upper && most >= wanted.least_counted)) return false;
      total += wanted.kind == Statistic::kTail && least > wanted.upper ? lesser(from, wanted.window) - to : 0;
    }
    content = forgotten ? 0 : content + change;
    return true;
  }

  // In slotted time, the number of slots that end above x.
  GPUQ_INLINE double time_above(double x, double before, double after, double rate, double span) const {
    if ((before > x) == (after > x)) return before > x ? span : 0;
    double crossing = (x - before) / rate;
    if (statistic->slotted) crossing = rate > 0 ? round_down(crossing) : round_up(crossing) - 1;
    crossing = clamp(crossing, 0.0, span);
    return rate > 0 ? span - crossing : crossing;
  }

  GPUQ_INLINE double count(double from, double to, double rate, bool active) {
    const Statistic& wanted = *afresh(statistic);
    const double before = content, span = from - to, level = wanted.upper;
    double after = lesser(before + rate * span, wanted.buffer);
    content = after = wanted.kind == Statistic::kActivity ? active : after > wanted.tolerance ? after : 0;
    since = before == 0 ? from : since;
    if (from > wanted.window) return 0;
    if (wanted.kind == Statistic::kTail) return time_above(level, before, after, rate, span);
    if (wanted.kind == Statistic::kLoss) return greater(before + rate * span - wanted.buffer, 0.0);
    if (wanted.kind == Statistic::kOnset) return was_silent && active && before > level;
    if (wanted.kind == Statistic::kPmf)
      return time_above(wanted.lower, before, after, rate, span) - time_above(level, before, after, rate, span);
    if (before == 0 && after == 0) return 0;
    if (after == 0) to = from - (wanted.kind == Statistic::kBusy) * time_above(wanted.tolerance, before, 0, rate, span);
    return (before == 0 || since - from <= level) && level < since - to;
  }

  GPUQ_INLINE void advance(double from, double to, double rate) {
    const bool active = rate > statistic->silent_rate;
    rate = statistic->settled(rate);
    for (from = lesser(from, start); from > to;) {
      const double stop = from > statistic->window ? greater(to, statistic->window) : to;
      total += count(from, stop, rate, active);
      was_silent = !active, from = stop;
    }
  }
};
