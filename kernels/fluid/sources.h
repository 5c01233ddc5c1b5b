// Draws the periods of the sources that are not planted. Twin of gpuq/families/fluid/twin/sources.py.
//
// Period n of a source takes uniform n of that source's own stream, and the row that holds where it starts. So a path
// is the same in whatever order its periods are drawn: see roster.h.
#pragma once
#include "drawing.h"

// The periods of one kind, with lengths from a range of a quantile table. Its true chance is width * chance.
struct alignas(16) Cell {
  double low, width, chance, rate, scale;
  i64 table, context, member;  // the last is negative for a spell of short periods
};

struct Row {
  i64 first_cell, cells, first_sum;
};

// Which rows hold for a period.
struct Place {
  i64 first_row;
  double limit, stage_end;  // they hold until the first
};

struct Source {
  double position, rate, ratio;
  i64 context;
  u32 draw, stream;
  int identity;

  // A spell ends with its stage.
  GPUQ_INLINE void advance(const Cell& cell, double to, const Place& place) {
    const bool cut = cell.member < 0 && to >= place.stage_end;
    position = cut ? place.stage_end : to, rate = cell.rate, context = cell.context + cut;
  }
};

// How some sources of one group are drawn: away from time 0 or, before a planted period, toward it. A position is a
// time multiplied by `sign`, so that it rises either way.
struct Course {
  enum Role { kUnplanted, kAfterPlanted, kBeforePlanted, kRoles };
  static constexpr int kNodeShift = 49;
  double sign, horizon, stop, node_offset, least_notable;
  double second_stage, last_stage;  // when they begin
  i64 guided, natural;              // the first rows before the horizon, and after it
  i64 group, contexts, backward, tilted;

  // Stage k begins at `second_stage` times 4^(k - 1).
  GPUQ_INLINE u64 stage(double position) const {
    constexpr i64 kDoubling = 1ll << 52;
    const i64 time = clamp<i64>(bits_of(position) & ~(1ull << 63), bits_of(second_stage) - kDoubling,
                                bits_of(last_stage) + kDoubling);
    return (u64)(time - backward - (bits_of(second_stage) - 2 * kDoubling)) >> 53;
  }

  // Tilts end within the first stage. They have rows for nodes in the time to go, where the true law has them by stage.
  GPUQ_INLINE Place place(double position) const {
    const double to_go = horizon - position;
    const u64 own_stage = stage(position), node = (u64)bits_of(to_go + node_offset) >> kNodeShift;
    const double edge = from_bits(bits_of(second_stage) + (i64)((own_stage - backward) << 53));
    const double stage_end = is_below(edge, second_stage) ? 0 : is_below(last_stage, edge) ? 1e300 : sign * edge;
    const bool before = to_go > 0, by_node = before & (tilted != 0);
    const double guided_limit = horizon - (by_node ? from_bits(node << kNodeShift) - node_offset : 0);
    const u64 index = by_node ? node - ((u64)bits_of(node_offset) >> kNodeShift) : own_stage;
    return {(before ? guided : natural) + (i64)wide_product(index, (u32)contexts),
            lesser(lesser(stage_end, stop), before ? guided_limit : stop), stage_end};
  }

  // Lists a period that begins at `time`, in this direction, if a rival may call it long.
  GPUQ_INLINE void note(double time, double length, i64 member, int identity, Drawing& drawing) const {
    if (member < 0 || length <= drawing.notable[member] || time >= drawing.last_horizon) return;
    const double start = backward ? greater(time - length, 0.0) : time;
    drawing.found.add({start, backward ? time - start : length, (int)member, identity});
  }

  GPUQ_INLINE void finish(const Source& source, Drawing& drawing) const {
    const int tag = Resampler::tag_of(source.identity);
    drawing.ratios[tag] *= source.ratio;
    if (stop < drawing.end) drawing.add(drawing.switches, stop, -sign * source.rate, tag);
  }
};

struct Input {
  GPUQ_FIELDS_Input;
  static constexpr int kStartContext = 1;  // counted back from a group's last

  GPUQ_INLINE Course course(i64 group, i64 role, const Drawing& drawing) const {
    const bool backward = role == Course::kBeforePlanted;
    double least_notable = 1e300;
    for (i64 member = first_member[group]; member < first_member[group + 1]; ++member)
      least_notable = lesser(least_notable, drawing.notable[member]);
    return {backward ? -1.0 : 1.0,
            backward ? 0 : drawing.horizon,
            backward ? 0 : lesser(drawing.end, constant_from[group]),
            node_offset,
            least_notable,
            stage_edges[1],
            stage_edges[stage_edges.size - 2],
            first_row[(drawing.tilt * contexts.size + group) * Course::kRoles + role],
            first_row[group * Course::kRoles],
            group,
            contexts[group],
            backward,
            drawing.theta > 0};
  }

  // The place in a row of the cell that a uniform picks, or of one shortly before it.
  static GPUQ_INLINE i64 guess(const Row& row, const u16* all_guides, double uniform) {
    return all_guides[2 * row.first_sum + (i64)(uniform * (2 * row.cells))];
  }

  static GPUQ_INLINE i64 search_from(i64 place, const double* edges, double uniform) {
    place += !is_below(uniform, edges[place + 1]);
    while (__builtin_expect(!is_below(uniform, edges[place + 1]), 0)) ++place;
    return place;
  }

  GPUQ_INLINE double rounded(double length, i64 table) const {
    if (!any_whole || !(slotted | quantiles[table].ceil_value)) return length;
    return slotted && is_below(length, 1) ? 1 : round_up(length);
  }

  // Takes a source to the end of its next period, and returns the switch with which that begins.
  GPUQ_INLINE Switch draw_period(double uniform, const Course& course, const Place& place, Source& source,
                                 Drawing& drawing) const {
    const Row& row = ((const Row*)rows.data())[place.first_row + source.context];
    const Cell* cell = (const Cell*)cells.data() + row.first_cell;
    double stretch = cell->width;
    if (row.cells > 1) {
      const i64 picked = search_from(guess(row, (const u16*)guides.data(), uniform), &sums[row.first_sum], uniform);
      const double* edges = &sums[row.first_sum + picked];
      cell += picked, stretch = cell->width / (edges[1] - edges[0]), uniform -= edges[0];
    }
    const double length =
        rounded(cell->scale * quantiles[cell->table].unrounded(cell->low + uniform * stretch), cell->table);
    const Switch start = {course.sign * source.position, course.sign * (cell->rate - source.rate)};
    if (is_below(course.least_notable, length)) course.note(start.time, length, cell->member, source.identity, drawing);
    source.ratio *= stretch * cell->chance, ++source.draw;
    source.advance(*cell, source.position + length, place);
    return start;
  }
};
