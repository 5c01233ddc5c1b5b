// The host draws many periods of one source at once where two kinds take turns under their true law, as they do for
// most on/off sources.
#pragma once
#include "../sources.h"

struct Alternation {
  static constexpr int kPairs = 16;
  static constexpr double kLeastPeriods = 12;  // that the row is expected to hold for: with fewer, most are wasted
  const Cell *next, *then;                     // null if they do not take turns
  Place place;

  GPUQ_INLINE Alternation(const Input& input, const Course& course, const Source& source) {
    place = course.place(source.position), next = then = nullptr;
    const double pace = input.paces[course.stage(source.position) * input.contexts.size + course.group];
    if ((place.limit - source.position) * pace < kLeastPeriods) return;
    const auto only_cell = [&](i64 context) {
      const Row& row = ((const Row*)input.rows.data())[place.first_row + context];
      return row.cells == 1 ? (const Cell*)input.cells.data() + row.first_cell : nullptr;
    };
    const Cell *first = only_cell(source.context), *second = first ? only_cell(first->context) : nullptr;
    if (second && only_cell(second->context) == first) next = first, then = second;
  }

  // Each kind has one half of every pair of uniforms.
  GPUQ_OUTLINE void draw(const Input& input, const Random random, const Course& course, Source& source,
                         Drawing& drawing) const {
    const int skipped = source.draw & 1;
    const Cell* const cells[2] = {skipped ? then : next, skipped ? next : then};
    alignas(64) double uniforms[2][kPairs], halves[2][kPairs], lengths[2 * kPairs], times[2 * kPairs];
    random.block<kPairs>(source.stream, source.draw >> 1, uniforms[0], uniforms[1]);
    for (int side = 0; side < 2; ++side) {
      const Cell cell = *cells[side];
      for (double& uniform : uniforms[side]) uniform = cell.low + uniform * cell.width;
      quantiles_of<kPairs>(input.quantiles[cell.table], input.quantiles[cell.table], uniforms[side], halves[side]);
      for (double& length : halves[side]) length *= cell.scale;
    }
    for (int i = 0; i < kPairs; ++i) lengths[2 * i] = halves[0][i], lengths[2 * i + 1] = halves[1][i];
    if (input.slotted)
      for (double& length : lengths) length = greater(round_up(length), 1.0);

    const double sign = course.sign, limit = place.limit, least_notable = course.least_notable;
    double position = source.position;
    int end = skipped;
    GPUQ_ROLLED
    do {
      times[end] = sign * position, position += lengths[end];
      if (__builtin_expect(lengths[end] > least_notable, 0))
        course.note(times[end], lengths[end], cells[end & 1]->member, source.identity, drawing);
    } while (++end < 2 * kPairs && position < limit);

    Switches switches = drawing.switches;
    const int tag = Resampler::tag_of(source.identity);
    drawing.add(switches, times[skipped], sign * (next->rate - source.rate), tag);
    double change = sign * (then->rate - next->rate);
    const double first = times[skipped], last = times[end - 1];
    if (lesser(first, last) > switches.low && greater(first, last) < switches.high) {
      switches.store_turns(times + skipped + 1, end - skipped - 1, change, tag);
    } else {
      for (int at = skipped + 1; at < end; ++at, change = -change) drawing.add(switches, times[at], change, tag);
    }
    drawing.switches = switches, drawing.draws += end - skipped;

    const double ratios[2] = {next->width * next->chance, then->width * then->chance};
    for (int at = 0; (ratios[0] != 1 || ratios[1] != 1) && at < end - skipped; ++at) source.ratio *= ratios[at & 1];
    source.draw += end - skipped;
    source.advance(*cells[(end - 1) & 1], position, place);
  }
};
