// The changes of the net rate within a span of time, sorted only as far as a scan needs: each goes into a bin, whose
// sums give the net input at its edges exactly and bound it in between. Bins widen with time, as stages do.
#pragma once
#include "team.h"

struct alignas(16) Switch {
  double time, change;
};

struct alignas(16) Bin {
  double change, moment, variation;  // sums of change, change * time and |change|
  i64 first;
};

struct Switches {
  Bin* bins;
  Switch* stored;
  int* next;  // of each switch in its bin, or -1 after the last; until the bins are filled, its tag for resampling
  double low, high, offset;
  double opening_rate;  // just after `low`
  i64 shift, most_bins, bin_count, capacity, count;

  GPUQ_INLINE i64 bin_of(double time) const { return (u64)(bits_of(time - low + offset) - bits_of(offset)) >> shift; }

  GPUQ_INLINE double edge(i64 bin) const {
    return lesser(from_bits(bits_of(offset) + (bin << shift)) - offset + low, high);
  }

  // Bins take up to a third of the memory. See `words_for` in gpuq/families/fluid/twin/replication.py.
  GPUQ_INLINE void lay_out(double* memory, i64 words, i64 wanted_bins) {
    most_bins = lesser(wanted_bins, (i64)((u32)words / 12)), capacity = (u32)(words - 4 * most_bins - 8) * 2 / 5;
    bins = (Bin*)(((u64)memory + 31) & -32ll), stored = (Switch*)(bins + most_bins + 1),
    next = (int*)(stored + capacity);
  }

  // Bins are even up to `even_until`. In slotted time they hold whole slots.
  GPUQ_INLINE void open(double from, double to, double even_until, bool slotted) {
    low = from, high = to, opening_rate = 0, count = 0;
    offset = from_bits(((bits_of(lesser(to - from, greater(even_until, from))) >> 52) + 1) << 52);
    shift = greater(slotted ? 1075 - (bits_of(offset) >> 52) : 0, 34ll);
    while ((bin_count = bin_of(high) + 1) > most_bins) ++shift;
  }

  GPUQ_INLINE bool holds(double time) const { return is_below(low, time) && is_below(time, high); }

  // Stores a switch that it holds. That has no bin yet.
  GPUQ_INLINE void store(i64 at, double time, double change, int tag) const {
    if (__builtin_expect(at < capacity, 1)) stored[at] = {time, change}, next[at] = tag;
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
    constexpr int kPerLane = 256, kAhead = kVectorWidth > 1 ? kPerLane : 1;
    const i64 end = lesser(done + kPerLane * team::kSize, count);
    GPUQ_ROLLED
    for (i64 first = done + team::rank(); first < end; first += kAhead * team::kSize) {
      const i64 size = lesser<i64>(end - first, kAhead);
      alignas(64) int places[kAhead];
      places[0] = 0;  // left unset, it would hold a GPU register throughout
      GPUQ_SIMD
      for (i64 i = 0; i < size; ++i) places[i] = place(stored[first + i].time, next[first + i]);
      GPUQ_ROLLED
      for (i64 i = 0; i < size; ++i) use(first + i, places[i]);
    }
    team::lead([&] { done = end; });
    return end < count;
  }

  GPUQ_INLINE void clear_bins() const {
    Bin* const own = bins;
    team::share((int)bin_count + 1, [=](int bin) { own[bin] = {0, 0, 0, -1}; });
  }

  // With the switches whose tags have a bit in `kept`. The others go to a spare bin, which spares the host a branch.
  GPUQ_OUTLINE bool fill_some_bins(u32 kept, i64& done) const {
    const Local<const Switches> own = *this;
    const auto place = [&](double time, int tag) {
      return kept >> tag & 1 ? (int)own.bin_of(time) : (int)own.bin_count;
    };
    return own.scatter_some(done, place, [&](i64 at, int index) {
      if (team::kSize > 1 && index == own.bin_count) return;
      const Switch added = own.stored[at];
      Bin& bin = own.bins[index];
      team::add(bin.change, added.change), team::add(bin.moment, added.change * added.time);
      team::add(bin.variation, magnitude(added.change));
      own.next[at] = (int)team::exchange(bin.first, at);
    });
  }

  GPUQ_INLINE bool overflowed() const { return count > capacity; }

  // The rate just before `high`.
  GPUQ_INLINE double closing_rate() const {
    double change = 0;
    GPUQ_ROLLED
    for (i64 bin = team::rank(); bin < bin_count; bin += team::kSize) change += bins[bin].change;
    return opening_rate + team::sum(change);
  }

  // Adds to inputs[i] the net input from `low` up to times[i], which must rise, or up to `high` if that comes first.
  GPUQ_INLINE void add_inputs(const double* times, int size, double* inputs) const {
    double rate = opening_rate, moment = opening_rate * low;  // of the bins so far
    team::sync();
    GPUQ_ROLLED
    for (int first = 0; first < size; first += team::kSize) {
      const int i = first + team::rank();
      const double time = clamp(times[lesser(i, size - 1)], low, high);
      const i64 last = bin_of(time);
      double own_change = 0, own_moment = 0, within = 0;
      GPUQ_ROLLED
      for (i64 bin = i == 0 ? 0 : i < size ? bin_of(clamp(times[i - 1], low, high)) : last; bin < last; ++bin)
        own_change += bins[bin].change, own_moment += bins[bin].moment;
      for (i64 at = bins[last].first; at >= 0; at = next[at])
        within += stored[at].change * greater(time - stored[at].time, 0.0);
      rate += team::running_sum(own_change), moment += team::running_sum(own_moment);
      if (i < size) inputs[i] += rate * time - moment + within;
      rate = team::of_last(rate), moment = team::of_last(moment);
    }
    team::sync();
  }
};
