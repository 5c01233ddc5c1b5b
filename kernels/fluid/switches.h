// The changes of the net rate within a span of time, sorted only as far as a scan needs: each goes into a bin, whose
// sums give the net input at its edges exactly and bound it in between. Bins widen with time, as stages do.
#pragma once
#include "vectors.h"

struct Switch {
  double time, change;
};

struct Bin {
  double change, moment, variation;  // sums of change, change * time and |change|
  i64 first;
};

struct Switches {
  Bin* bins;
  Switch* stored;
  int* next;  // of each switch in its bin, or -1 after the last; until the bins are filled, its tag for resampling
  double low, high, offset;
  double opening_rate;  // just after `low`
  i64 shift, bin_count, capacity, count;

  GPUQ_INLINE i64 bin_of(double time) const { return (u64)(bits_of(time - low + offset) - bits_of(offset)) >> shift; }

  GPUQ_INLINE double edge(i64 bin) const {
    return lesser(from_bits(bits_of(offset) + (bin << shift)) - offset + low, high);
  }

  // Bins are even up to `even_until`, and at most `most_bins`. In slotted time they hold whole slots.
  GPUQ_INLINE void open(double from, double to, double even_until, i64 most_bins, bool slotted) {
    low = from, high = to, opening_rate = 0, count = 0;
    offset = from_bits(((bits_of(lesser(to - from, greater(even_until, from))) >> 52) + 1) << 52);
    shift = greater(slotted ? 1075 - (bits_of(offset) >> 52) : 0, 34ll);
    while ((bin_count = bin_of(high) + 1) > most_bins) ++shift;
  }

  // Stores a switch between `low` and `high`. It has no bin yet.
  GPUQ_INLINE void store(double time, double change, int tag) {
    if (__builtin_expect(count < capacity, 1)) stored[count] = {time, change}, next[count] = tag;
    ++count;
  }

  // Several, whose changes alternate in sign.
  GPUQ_INLINE void store_turns(const double* times, int size, double change, int tag) {
    Switch* const own = stored + count;
    int* const tags = next + count;
    if ((count += size) > capacity) return;
    GPUQ_SIMD
    for (i64 i = 0; i < size; ++i) own[i].time = times[i], own[i].change = i & 1 ? -change : change, tags[i] = tag;
  }

  // Calls `use(position, place(time, tag))` for the next few, and says whether any are left. Many processors hold every
  // load back until the addresses of all earlier stores are known, so the places are worked out ahead.
  template <class Place, class Use>
  GPUQ_INLINE bool scatter_some(i64& done, Place place, Use use) const {
    constexpr int kPerStep = 256, kAhead = kVectorWidth > 1 ? kPerStep : 1;
    const i64 end = lesser(done + kPerStep, count);
    for (i64 first = done; first < end; first += kAhead) {
      const i64 size = lesser<i64>(end - first, kAhead);
      alignas(64) int places[kAhead];
      places[0] = 0;  // left unset, it would hold a GPU register throughout
      GPUQ_SIMD
      for (i64 i = 0; i < size; ++i) places[i] = place(stored[first + i].time, next[first + i]);
      GPUQ_ROLLED
      for (i64 i = 0; i < size; ++i) use(first + i, places[i]);
    }
    return (done = end) < count;
  }

  GPUQ_INLINE void clear_bins() const {
    const Local<const Switches> own = *this;
    GPUQ_SIMD_ON_HOST
    for (i64 bin = 0; bin <= own.bin_count; ++bin) own.bins[bin] = {0, 0, 0, -1};
  }

  // With the switches whose tags have a bit in `kept`. The others go to a spare bin.
  GPUQ_OUTLINE bool fill_some_bins(u32 kept, i64& done) const {
    const Local<const Switches> own = *this;
    const auto place = [&](double time, int tag) {
      return kept >> tag & 1 ? (int)own.bin_of(time) : (int)own.bin_count;
    };
    return own.scatter_some(done, place, [&](i64 at, int index) {
      const Switch added = own.stored[at];
      Bin& bin = own.bins[index];
      own.next[at] = (int)bin.first;
      bin = {bin.change + added.change, bin.moment + added.change * added.time, bin.variation + magnitude(added.change),
             at};
    });
  }

  GPUQ_INLINE bool overflowed() const { return count > capacity; }

  // The net input from `from`, where its bin starts at this rate, to `to`, within that bin.
  GPUQ_INLINE double input_within(i64 bin, double rate, double from, double to) const {
    double input = rate * (to - from);
    for (i64 at = bins[bin].first; at >= 0; at = next[at])
      input += stored[at].change * greater(to - stored[at].time, 0.0);
    return input;
  }

  // Gives a scan the stretches of constant rate, in its own direction, until it is decided. `rate` is the one at
  // the end where it starts.
  template <class Scan>
  GPUQ_INLINE void replay(Scan& scan, double rate) const {
    constexpr double sign = Scan::kDirection;  // times are multiplied by it
    for (i64 passed = 0; passed < bin_count && !scan.decided(); ++passed) {
      const i64 index = sign > 0 ? passed : bin_count - 1 - passed;
      const Bin bin = bins[index];
      double now = sign * edge(index + (sign < 0));
      const double end = sign * edge(index + (sign > 0)), width = end - now;
      const double input = rate * width + (sign * bin.change * end - bin.moment);
      // The net input strays from its chord by at most a quarter of the width times the rate's variation.
      if (!scan.skips(sign * now, sign * end, input, width * bin.variation / 4)) {
        for (double inner = rate, applied = -1e300, until = 0; applied < end && !scan.decided(); applied = until) {
          double change = 0;
          until = end;
          for (i64 at = bin.first; at >= 0; at = next[at]) {
            const double time = lesser(sign * stored[at].time, end);
            const double candidate = time + (1e300 - keep_if_above(1e300, time, applied)),
                         earlier = lesser(candidate, until);
            change = (change - keep_if_above(change, until, earlier)) +
                     (stored[at].change - keep_if_above(stored[at].change, candidate, earlier));
            until = earlier;
          }
          if (until > now) scan.advance(sign * now, sign * until, inner), now = until;
          inner += sign * change;
        }
      }
      rate += sign * bin.change;
    }
  }
};
