// Draws a source's ordinary periods ahead, a vector at a time, to the same effect as Periods::draw. Host only.
#pragma once
#include "fluid_path.h"

// The next periods of one stream, past the horizon of the tilts.
struct Ahead {
  alignas(64) double u[kVectorWidth], v[kVectorWidth], lengths[kVectorWidth];
  alignas(64) double rates[kVectorWidth], surprises[kVectorWidth], factors[kVectorWidth], terms[kVectorWidth];
  alignas(64) i64 moves[kVectorWidth];

  GPUQ_INLINE void alternate(const Periods& periods, i64 even, i64 odd) {
    for (int i = 0; i < kVectorWidth; ++i) moves[i] = i & 1 ? odd : even;
    const Sampler& sampler = periods.sampler;
    quantiles_of(sampler.quantile(periods.target[even]), sampler.quantile(periods.target[odd]), u, lengths);
  }

  GPUQ_INLINE void wander(const Periods& periods, int kind, i64 index, int mode) {
    for (int i = 0; i < kVectorWidth; ++i) {
      const double chance = mode ? 0 : periods.boost(periods.columns(periods.first_move[kind]), (double)(index + i));
      moves[i] = periods.pick(kind, 0, v[i], chance, 1);
      kind = (int)periods.target[moves[i]];
      lengths[i] = periods.sampler.value(kind, u[i]);
    }
  }

  // Fills in what follows from the moves and lengths. Returns how many come before the first planted or notable one.
  GPUQ_INLINE int weigh(const FluidPlan& plan, i64 index) {
    const Periods& periods = plan.periods;
    alignas(64) double chances[kVectorWidth];
    Words flags = {};
    const double* table = periods.moves.data();
    GPUQ_UNROLL
    for (int start = 0; start < kVectorWidth; start += kRegisterWidth) {
      const double* rows[kRegisterWidth];
      for (int i = 0; i < kRegisterWidth; ++i) rows[i] = table + kMoveColumns * moves[start + i];
      Reals move[kMoveColumns];
      transpose(rows, move);
      const Reals position = real_from(counting_from(start) | 0x4330000000000000ull) + ((double)index - 0x1p52);
      const Reals chance = periods.boost(move, position);
      *(Reals*)(chances + start) = chance;
      const Words bit = (Words{} + 1) << counting_from(start);
      flags |= *(const Reals*)(v + start) < chance ? bit : Words{};
      flags |= *(const Reals*)(u + start) < move[kBelow] ? bit : Words{};
      *(Reals*)(rates + start) = move[kRate];
      *(Reals*)(surprises + start) = Periods::surprise(move, *(const Reals*)(lengths + start));
      *(Reals*)(factors + start) = 1 - chance;
      *(Reals*)(terms + start) = -Periods::ticket(move, position);
    }
    for (u64 unusual = any_bits(flags); unusual; unusual &= unusual - 1) {
      const int i = __builtin_ctzll(unusual), move = (int)moves[i], kind = (int)periods.target[move];
      if (v[i] < chances[i] || lengths[i] > plan.control.notable[kind]) return i;
      const int cell = periods.sampler.cell_of(kind, u[i]);
      const i64 epoch = periods.epochs - 1;
      const Planted planted =
          Planted::of(chances[i], -terms[i], *periods.by_move(move, epoch) * *periods.by_cell(kind, cell, epoch));
      factors[i] = planted.factor, terms[i] = planted.term;
    }
    return kVectorWidth;
  }
};

// Replaces the periods that a source has used up. It gets none if the next one needs FluidPath::next_period.
static GPUQ_OUTLINE void draw_ahead(const FluidPlan& plan, const Random random, const FluidPath& path,
                                    const Calendar calendar, int slot, Source& source) {
  const Periods& periods = plan.periods;
  source.settle(periods);
  const i64 kind = source.kind, index = source.index;
  i64 count = lesser<i64>(path.before_ticket(plan, slot, index), kVectorWidth);
  if (!count || source.clock < periods.horizon) return;
  Ahead own;
  random.block(slot, index, own.u, own.v);
  if (const i64 then = plan.next_kind[kind]; then >= 0) {
    own.alternate(periods, periods.first_move[kind], periods.first_move[then]);
  } else {
    own.wander(periods, (int)kind, index, path.mode);
  }
  count = lesser<i64>(count, own.weigh(plan, index));
  if (const i64 root = plan.spawn[kind]; root >= 0) {
    Ahead flows;
    random.block(slot | kFlowStream, index, flows.u, flows.v);
    flows.alternate(periods, periods.first_move[root], periods.first_move[root]);
    count = lesser<i64>(count, flows.weigh(plan, index));
    GPUQ_SIMD
    for (int i = 0; i < kVectorWidth; ++i) {
      source.flow_lengths[i] = flows.lengths[i];
      own.rates[i] = flows.rates[i], own.factors[i] = flows.factors[i], own.terms[i] = flows.terms[i];
      own.surprises[i] += flows.surprises[i];
    }
  }
  double clock = source.clock;
  GPUQ_ROLLED
  for (int i = 0; i < kVectorWidth; ++i) source.clocks[i] = clock += own.lengths[i];
  const i64 slotted = plan.meter.slotted;
  GPUQ_SIMD
  for (int i = 0; i < kVectorWidth; ++i) {
    source.moves[i] = own.moves[i], source.rates[i] = own.rates[i], source.surprises[i] = own.surprises[i];
    source.factors[i] = own.factors[i], source.terms[i] = own.terms[i];
    const double end = source.clocks[i], whole = round_up(end);
    source.keys[i] = calendar.key(slot, slotted ? whole : end);
  }
  source.count = count;
}
