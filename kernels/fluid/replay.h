// Gives a scan a path's stretches of constant rate, in the scan's own direction, until it is decided. Only the bins
// that it does not skip are sorted.
//
// `scan.skips(from, to, input, stray)` is told the net input from one time to another, and how far it may stray from
// the range between its two ends.
#pragma once
#include "switches.h"

// How far a replay has come. One that ends is ready to begin again.
struct Progress {
  double first_rate, rate;  // at the end where the scan starts, and as the next bin begins
  int passed;

  GPUQ_INLINE void open(double from_rate) { first_rate = rate = from_rate, passed = 0; }
};

template <class Scan>
struct Replay {
  static constexpr int kWorkPerStep = 4096 * kVectorWidth;  // in switches looked at; a bin counts as the next
  static constexpr int kBinWork = 8;
  static constexpr double kSign = Scan::kDirection;  // times are multiplied by it, so that they rise
  const Switches& switches;
  Scan& scan;
  double rate;
  int work;

  struct Crossing {
    Bin bin;
    double now, end;

    GPUQ_INLINE double input(double rate) const { return rate * (end - now) + (kSign * bin.change * end - bin.moment); }

    // The net input strays from its chord by at most a quarter of the width times the rate's variation.
    GPUQ_INLINE double stray() const { return (end - now) * bin.variation / 4; }
  };

  GPUQ_INLINE Crossing crossing(int passed) const {
    const i64 index = kSign > 0 ? passed : switches.bin_count - 1 - passed;
    return {switches.bins[index], kSign * switches.edge(index + (kSign < 0)),
            kSign * switches.edge(index + (kSign > 0))};
  }

  // Picks the earliest switch that is left, again and again: a bin has few.
  GPUQ_INLINE void sort_and_advance(i64 first, double now, double end) {
    for (double inner = rate, applied = -1e300, until = 0; applied < end && !scan.decided(); applied = until) {
      double change = 0;
      until = end;
      for (i64 at = first; at >= 0; at = switches.next[at], ++work) {
        const Switch own = switches.stored[at];
        const double time = lesser(kSign * own.time, end);
        const double candidate = time + (1e300 - keep_if_above(1e300, time, applied));
        const double earlier = lesser(candidate, until);
        change = (change - keep_if_above(change, until, earlier)) +
                 (own.change - keep_if_above(own.change, candidate, earlier));
        until = earlier;
      }
      if (until > now) scan.advance(kSign * now, kSign * until, inner), now = until;
      inner += kSign * change;
    }
  }

  // Says whether the scan skipped the bin.
  GPUQ_INLINE bool cross_one(int passed) {
    const Crossing own = crossing(passed);
    const bool skipped = scan.skips(kSign * own.now, kSign * own.end, own.input(rate), own.stray());
    if (!skipped) sort_and_advance(own.bin.first, own.now, own.end);
    rate += kSign * own.bin.change;
    return skipped;
  }

  // Lane i asks a copy of the scan to skip the next i + 1 bins as one. Returns the most that it does skip.
  GPUQ_INLINE int skip_many(int passed) {
    const int left = (int)switches.bin_count - passed;
    const Crossing own = crossing(passed + lesser(team::rank(), left - 1));
    const double later_rate = rate + team::running_sum(kSign * own.bin.change);
    const double own_input = own.input(team::of_previous(later_rate, rate)), input = team::running_sum(own_input);
    const double above = team::running_most(input - lesser(own_input, 0.0) + own.stray()) - greater(input, 0.0);
    const double below = team::running_most(greater(own_input, 0.0) - input + own.stray()) + lesser(input, 0.0);
    const double from = kSign * team::from(0, own.now), stray = greater(above, below);
    Scan copy = scan;
    const u32 votes = team::vote(team::rank() < left && copy.skips(from, kSign * own.end, input, stray));
    if (!votes) return 0;
    const int last = team::last(votes);
    scan.skips(from, kSign * team::from(last, own.end), team::from(last, input), team::from(last, stray));
    rate = team::from(last, later_rate);
    return last + 1;
  }

  GPUQ_INLINE bool run(Progress& progress) {
    bool many = false;
    int passed = progress.passed;
    GPUQ_ROLLED
    for (; passed < switches.bin_count && !scan.decided() && work < kWorkPerStep; work += kBinWork) {
      if (team::kSize > 1 && many) {
        const int skipped = skip_many(passed);
        passed += skipped, many = skipped == team::kSize;
      } else {
        many = cross_one(passed++);
      }
    }
    const bool any_left = passed < switches.bin_count && !scan.decided();
    team::lead([&] { progress.passed = any_left ? passed : 0, progress.rate = any_left ? rate : progress.first_rate; });
    return any_left;
  }
};

// Does a bounded part, and says whether any is left.
template <class Scan>
GPUQ_INLINE bool replay_some(const Switches& switches, Scan& given, Progress& progress) {
  Local<Scan> scan = given;
  const bool any_left = Replay<Scan>{switches, scan, progress.rate, 0}.run(progress);
  team::lead([&] { given = scan; });
  return any_left;
}
