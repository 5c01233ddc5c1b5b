// The host draws one period for each of many sources at a time, in stages, so that it can use its vectors.
#pragma once
#include "../sources.h"
#include "lengths.h"

struct Lockstep {
  static constexpr int kMost = kMostLengths, kPairs = 16;
  double position[kMost], rate[kMost], ratio[kMost], spare_uniform[kMost];
  i64 context[kMost], label[kMost];  // the last holds the stream in its low half, and the identity in its high half
  i64 active, draw;

  GPUQ_INLINE void open() { active = draw = 0; }

  GPUQ_INLINE void push(const Source& source) {
    position[active] = source.position, rate[active] = 0, ratio[active] = 1, context[active] = source.context;
    label[active++] = (i64)((u64)source.identity << 32 | source.stream);
  }

  GPUQ_INLINE Source source(i64 i) const {
    return {position[i], rate[i], ratio[i], context[i], (u32)draw, (u32)label[i], (int)(label[i] >> 32)};
  }

  GPUQ_INLINE void next_uniforms(const Random& random, double* uniforms) {
    if (draw & 1) {
      for (i64 i = 0; i < kMost; ++i) uniforms[i] = spare_uniform[i];
      return;
    }
    for (i64 i = 0; i < active; i += kPairs)
      random.pairs<kPairs>((const u64*)label + i, draw >> 1, uniforms + i, spare_uniform + i);
  }

  GPUQ_OUTLINE void pick_cells(const Input& input, const i64* rows, const double* uniforms, const double** cells,
                               double* edges) const {
    const Row* const all_rows = (const Row*)input.rows.data();
    const double *const all_sums = input.sums.data(), *const all_cells = input.cells.data();
    const u16* const all_guides = (const u16*)input.guides.data();
    const i64 count = active;
    i64 guesses[kMost];  // a loop of their own lets the processor wait for many at once
    GPUQ_ROLLED
    for (i64 i = 0; i < count; ++i) {
      const Row& row = all_rows[rows[i]];
      guesses[i] = Input::guess(row, all_guides, uniforms[i]);
      __builtin_prefetch(all_sums + row.first_sum + guesses[i] + 1);
    }
    GPUQ_ROLLED
    for (i64 i = 0; i < count; ++i) {
      const Row& row = all_rows[rows[i]];
      const double* const own = all_sums + row.first_sum;
      const i64 place = Input::search_from(guesses[i], own, uniforms[i]);
      cells[i] = all_cells + 8 * (row.first_cell + place), edges[2 * i] = own[place], edges[2 * i + 1] = own[place + 1];
    }
    for (int i = 1; i < kRegisterWidth; ++i) cells[count + i - 1] = cells[0];
  }

  // Stores the switches, and drops the sources that have ended.
  GPUQ_OUTLINE void close_round(const Course& course, const double* times, const double* changes, Drawing& drawing) {
    Switches switches = drawing.switches;
    const i64 count = active;
    u64 ended = 0;
    GPUQ_ROLLED
    for (i64 i = 0; i < count; ++i) drawing.add(switches, times[i], changes[i], Resampler::tag_of(label[i] >> 32));
    drawing.switches = switches, drawing.draws += count, ++draw;
    const double stop = course.stop;
    GPUQ_SIMD_OR(ended)
    for (i64 i = 0; i < count; ++i) ended |= (u64)(position[i] >= stop) << i;
    for (i64 i; ended; ended ^= 1ull << i) {
      i = 63 - __builtin_clzll(ended);
      course.finish(source(i), drawing);
      const i64 last = --active;
      position[i] = position[last], rate[i] = rate[last], ratio[i] = ratio[last];
      spare_uniform[i] = spare_uniform[last], context[i] = context[last], label[i] = label[last];
    }
  }

  GPUQ_OUTLINE void draw_round(const Input& input, const Random random, const Course& given, Drawing& drawing) {
    enum Column { kLow, kWidth, kChance, kRate, kScale, kTable, kContext, kMember };  // of a Cell
    const Course course = given;
    const i64 count = (active + kRegisterWidth - 1) & -kRegisterWidth;  // the spare places hold stale values
    alignas(64) i64 rows[kMost];
    alignas(64) double stage_ends[kMost], edges[2 * kMost], columns[8][kMost], times[kMost], changes[kMost];
    const double* cells[kMost + kRegisterWidth];
    Lengths lengths;
    GPUQ_SIMD
    for (i64 i = 0; i < count; ++i) {
      const Place place = course.place(position[i]);
      rows[i] = place.first_row + context[i], stage_ends[i] = place.stage_end;
    }
    next_uniforms(random, lengths.uniforms);
    pick_cells(input, rows, lengths.uniforms, cells, edges);
    for (i64 i = 0; i < count; i += kRegisterWidth) {
      Reals own[8];
      transpose(cells + i, own);
      for (int column = 0; column < 8; ++column) *(Reals*)(columns[column] + i) = own[column];
    }
    for (i64 i = active; i < count; ++i)
      edges[2 * i] = 0, edges[2 * i + 1] = 1, lengths.uniforms[i] = 0.5, ratio[i] = 0;
    GPUQ_SIMD
    for (i64 i = 0; i < count; ++i) {
      const double stretch = columns[kWidth][i] / (edges[2 * i + 1] - edges[2 * i]);
      lengths.uniforms[i] = columns[kLow][i] + (lengths.uniforms[i] - edges[2 * i]) * stretch;
      ratio[i] *= stretch * columns[kChance][i];
    }
    const Table* const tables = input.quantiles.data();
    lengths.evaluate(count, [&](i64 i) { return tables + bits_of(columns[kTable][i]); });
    GPUQ_SIMD
    for (i64 i = 0; i < count; ++i) lengths.values[i] *= columns[kScale][i];
    for (i64 i = 0; input.any_whole && i < count; ++i)
      lengths.values[i] = input.rounded(lengths.values[i], bits_of(columns[kTable][i]));

    u64 notable = 0;
    GPUQ_SIMD_OR(notable)
    for (i64 i = 0; i < count; ++i) {
      const bool spell = bits_of(columns[kMember][i]) < 0;
      const double next = position[i] + lengths.values[i];
      const bool cut = spell & (next >= stage_ends[i]);
      notable |= (u64)(!spell & (lengths.values[i] > course.least_notable)) << i;
      times[i] = course.sign * position[i], changes[i] = course.sign * (columns[kRate][i] - rate[i]);
      position[i] = cut ? stage_ends[i] : next, rate[i] = columns[kRate][i];
      context[i] = bits_of(columns[kContext][i]) + cut;
    }
    for (notable &= ~0ull >> (64 - active); notable; notable &= notable - 1) {
      const int i = __builtin_ctzll(notable);
      course.note(times[i], lengths.values[i], bits_of(columns[kMember][i]), (int)(label[i] >> 32), drawing);
    }
    close_round(given, times, changes, drawing);
  }
};
