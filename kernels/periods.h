// Draws the periods of fluid sources under a mixture of proposals. Twin of gpuq/estimators/fluid/periods.py.
//
// A "kind" of period has a rate, a law, and moves to the kinds that may follow. Row 0 of the proposals is the true
// law. Mode 0 draws from row 1 (long periods) with a small chance each time. Mode m > 0 tilts the input up to a
// horizon, with one row per epoch. Every mode's density is tracked, and the weight is one over their mixture.
#pragma once
#include "philox.h"
#include "sampler.h"

constexpr int kModes = 8;  // at most

struct Period {
  int kind;
  double length;
};

// One stream of periods, and the ordinary ones among its next few, drawn ahead as a vector.
struct Supply {
  Draws draws;
  double lengths[kVectorWidth];    // negative where the period needs the full `draw`
  double densities[kVectorWidth];  // of mode 0
  double clock;
  i64 index;
  i64 prepared;  // the block that `lengths` belongs to

  GPUQ_INLINE void open(u32 stream) {
    draws.open(stream);
    clock = 0, index = 0, prepared = -1;
  }
};

struct Periods {
  Sampler sampler;     // choice = kind
  Span<double> modes;  // cumulative probabilities
  double horizon;      // of the longest tilt
  // Epochs are eighths of an octave of time + epoch_offset; the last is the time after the horizon.
  double epoch_offset;
  i64 epochs;
  Span<i64> first_move;
  Span<i64> target;
  Span<double> move_cumulative;  // by row and move
  Span<double> move_density;     // by move, epoch and mode
  Span<i64> first_cell;
  Span<double> cell_density;  // by cell, epoch and mode
  double boost_fade;
  Span<double> boost;  // by the kind that has ended; past boost_span periods, times boost_fade * boost_span / index
  Span<double> boost_span;
  Span<double> boost_below;  // row 1 only gives uniforms below this

  // `boosted` and tilted[m] gather each mode's density over the true one.
  GPUQ_INLINE Period draw(int ended, double index, double now, Pair random, int mode, double& boosted,
                          double* tilted) const {
    double chance = boost[ended], v = random.second;
    if (chance > 0 && index > boost_span[ended]) chance *= boost_fade * boost_span[ended] / index;
    const i64 epoch = now < horizon ? (bits_of(now + epoch_offset) >> 49) - (bits_of(epoch_offset) >> 49) : epochs - 1;
    const i64 row = mode == 0 ? v < chance : now < horizon ? 2 + (mode - 1) * epochs + epoch : 0;
    i64 move = first_move[ended];
    if (const int moves = (int)(first_move[ended + 1] - move); moves > 1) {
      if (mode == 0) v = row ? v / chance : (v - chance) / (1 - chance);
      move += search(&move_cumulative[row * target.size + move], moves, v);
    }
    const int kind = (int)target[move];
    double u = random.first, long_density = 0;
    int cell = -1;
    if (row > 0) {
      Biased draw = sampler.bias(kind, row, u);
      u = draw.uniform;
      cell = draw.cell;
    }
    if (row > 0 || now < horizon || u < boost_below[kind]) {
      if (cell < 0) cell = sampler.cell_of(kind, u);
      const double* __restrict__ by_move = &move_density[(move * epochs + epoch) * kModes];
      const double* __restrict__ by_cell = &cell_density[((first_cell[kind] + cell) * epochs + epoch) * kModes];
      long_density = by_move[0] * by_cell[0];
      GPUQ_SIMD
      for (int tilt = 0; tilt < kModes; ++tilt) tilted[tilt] *= tilt ? by_move[tilt] * by_cell[tilt] : 1;
    }
    boosted *= (1 - chance) + chance * long_density;
    return {kind, sampler.value(kind, u)};
  }

  // Fills the block of period `index`, which follows kind `ended`; the period after it follows kind `then`.
  GPUQ_OUTLINE void prepare(Supply& supply, const Random random, i64 index, int ended, int then) const {
    supply.prepared = index / kVectorWidth;
    supply.draws.load(random, supply.prepared);
    const bool odd = index % kVectorWidth & 1;
    const int before[2] = {odd ? then : ended, odd ? ended : then};
    const i64 kind[2] = {target[first_move[before[0]]], target[first_move[before[1]]]};
    const double chance[2] = {boost[before[0]], boost[before[1]]},
                 below[2] = {boost_below[kind[0]], boost_below[kind[1]]};
    const double span[2] = {boost_span[before[0]], boost_span[before[1]]},
                 first = (double)supply.prepared * kVectorWidth;
    quantiles_of(sampler.quantiles[sampler.law[kind[0]]], sampler.quantiles[sampler.law[kind[1]]], supply.draws.firsts,
                 supply.lengths);
    GPUQ_UNROLL
    for (int i = 0; i < kVectorWidth; i += kRegisterWidth) {
      const Reals position = real_from(counting_from(i) | 0x4330000000000000ull) + (first - 0x1p52), none = {};
      const Reals own_span = alternating(span, i), faded = boost_fade * own_span / position;
      const Reals own = alternating(chance, i) * (position > own_span ? faded : none + 1);
      LooseReals& lengths = *(LooseReals*)(supply.lengths + i);
      lengths = *(const LooseReals*)(supply.draws.seconds + i) < own ? none - 1 : lengths;
      lengths = *(const LooseReals*)(supply.draws.firsts + i) < alternating(below, i) ? none - 1 : lengths;
      *(LooseReals*)(supply.densities + i) = 1 - own;
    }
  }

  GPUQ_INLINE double weight(double boosted, const double* tilted) const {
    double density = modes[1] * boosted;
    for (int tilt = 1; tilt < modes.size - 1; ++tilt) density += (modes[tilt + 1] - modes[tilt]) * tilted[tilt];
    return 1 / density;
  }
};
