// Draws the periods of fluid sources under a mixture of proposals. Twin of gpuq/estimators/fluid/periods.py.
//
// A "kind" of period has a rate, a law, and moves to the kinds that may follow. Row 0 of the proposals is the true
// law. Mode 0 draws from row 1 (long periods) with a small chance each time. Mode m > 0 tilts the input up to a
// horizon, with one row per epoch. Every mode's density is tracked, and the weight is one over their mixture.
#pragma once
#include "philox.h"
#include "sampler.h"

constexpr int kEpochs = 32;

struct Period {
  int kind;
  double length;
};

struct Periods {
  Sampler sampler;  // choice = kind
  i64 rows;
  Span<double> modes;  // cumulative probabilities
  Span<double> epochs_per_time;
  double horizon;  // of the longest tilt
  Span<i64> first_move;
  Span<i64> target;
  Span<double> move_cumulative;  // by row and move
  Span<double> move_density;     // by move and row
  Span<i64> first_cell;
  Span<double> cell_density;  // by cell and row
  Span<double> boost;         // by the kind that has ended; fades as boost_span / index
  Span<double> boost_span;
  Span<double> boost_below;  // row 1 only gives uniforms below this

  GPUQ_INLINE i64 tilt_row(int tilt, double now) const {
    double epoch = now * epochs_per_time[tilt];
    return epoch < kEpochs ? 2 + tilt * kEpochs + (i64)epoch : 0;
  }

  // `boosted` and tilted[m] gather each mode's density over the true one.
  GPUQ_INLINE Period draw(int ended, double index, double now, Pair random, int mode, double& boosted,
                          double* tilted) const {
    double chance = boost[ended], v = random.second;
    if (chance > 0 && index > boost_span[ended]) chance *= boost_span[ended] / index;
    i64 row = mode > 0 ? tilt_row(mode - 1, now) : v < chance;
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
      const double *by_move = &move_density[move * rows], *by_cell = &cell_density[(first_cell[kind] + cell) * rows];
      long_density = by_move[1] * by_cell[1];
      for (int tilt = 0; tilt < epochs_per_time.size; ++tilt) {
        const i64 own = tilt_row(tilt, now);
        tilted[tilt] *= by_move[own] * by_cell[own];
      }
    }
    boosted *= (1 - chance) + chance * long_density;
    return {kind, sampler.value(kind, u)};
  }

  GPUQ_INLINE double weight(double boosted, const double* tilted) const {
    double density = modes[1] * boosted;
    for (int tilt = 0; tilt < epochs_per_time.size; ++tilt)
      density += (modes[tilt + 2] - modes[tilt + 1]) * tilted[tilt];
    return 1 / density;
  }
};
