// Plants long periods, and gives each proposal's density for a path.
// Twin of gpuq/families/fluid/twin/long_periods.py.
#pragma once
#include "philox.h"
#include "table.h"
#include "team.h"

// A set of periods of one state: starts spread evenly over a span, and lengths from a range of a quantile table.
struct alignas(16) Rectangle {
  double mean_count, first_start, span, low, width;
  i64 table, member;
  double amount;  // that each adds by the horizon, on average; in planting, the weight with which it is picked
};

struct LongPeriod {
  double start, length;
  int member, source;  // the last is negative if it is planted; else its low bits are its tag for resampling
};

constexpr int kMostLongPeriods = 256;  // that a path keeps; kMostPerProposal of them may count for one proposal
constexpr int kMostPerProposal = 48;

struct LongPeriods {
  LongPeriod* periods;  // kMostLongPeriods of them
  int count, planted;

  GPUQ_INLINE void add(LongPeriod period) {
    if (const int at = team::increment(count); at < kMostLongPeriods) periods[at] = period;
  }

  GPUQ_INLINE int held() const { return lesser(count, kMostLongPeriods); }
};

// Consecutive uniforms of one stream.
struct Uniforms {
  Draws draws;
  u64 used;

  GPUQ_INLINE void open(u32 stream) { draws.open(stream), used = 0; }
  GPUQ_INLINE double next(const Random& random) { return draws.uniform(random, used++); }
};

// Picks i in proportion to weight(i), and multiplies `ratio` by the inverse of its chance.
template <class Weight>
GPUQ_INLINE i64 pick_weighted(i64 count, double uniform, double& ratio, Weight weight) {
  double total = 0, passed = 0, own = 0;
  GPUQ_ROLLED
  for (i64 i = 0; i < count; ++i) total += weight(i);
  i64 picked = 0;
  for (const double wanted = uniform * total; passed <= wanted && picked < count;) passed += own = weight(picked++);
  ratio *= total / own;
  return picked - 1;
}

struct Planted {
  i64 tilt;
  double ratio;    // the likelihood ratio of the long periods
  double absence;  // -ln of the chance, roughly, that the other sources have none
};

struct Planting {
  GPUQ_FIELDS_Planting;
  enum GroupColumn { kGroup, kMost, kFirstWeight, kFirstChance, kFirstCell, kCells, kGroupColumns };
  enum MemberColumn { kThreshold, kCellWidth, kMemberCell, kLastCell, kMostInGroup, kMemberColumns };

  // Group by group: how many long periods, then each one's cell, in proportion to the chance that the rest of the
  // input then fills what is left of the gap.
  GPUQ_INLINE Planted plant(i64 proposal, int per_cell, const Span<Table>& quantiles, bool slotted,
                            const Random& random, Uniforms& uniforms, LongPeriods& found) const {
    i64 gap = first_gap[proposal + 1] - first_gap[proposal] - 1;
    const i64 gaps = gap + 1;
    double ratio = 1, absence = 0;
    found.count = 0;
    for (i64 entry = first_group[proposal]; entry < first_group[proposal + 1]; ++entry) {
      const i64* group = &groups[kGroupColumns * entry];
      const double *weight = &weights[3 * group[kFirstWeight]], *chance = &chances[group[kFirstChance]];
      const i64 number = pick_weighted(group[kMost] + 1, uniforms.next(random), ratio,
                                       [&](i64 n) { return weight[3 * n] * chance[n * gaps + gap]; });
      ratio *= weight[3 * number + 1], absence += weight[3 * number + 2];
      const double* count = &cell_counts[group[kFirstCell]];
      const i64* amount = &cell_amounts[group[kFirstCell]];
      for (i64 left = number; left-- > 0;) {
        const double* rest = chance + left * gaps;
        const i64 cell = pick_weighted(group[kCells], uniforms.next(random), ratio,
                                       [&](i64 i) { return count[i] * rest[greater(gap - amount[i], 0ll)]; });
        gap = greater(gap - amount[cell], 0ll);
        const Rectangle* own = (const Rectangle*)rectangles.data() + per_cell * (group[kFirstCell] + cell);
        own += pick_weighted(per_cell, uniforms.next(random), ratio, [&](i64 i) { return own[i].amount; });
        ratio *= own->mean_count;
        const double start = own->first_start + own->span * uniforms.next(random);
        const double length = quantiles[own->table](own->low + own->width * uniforms.next(random));
        found.add({slotted ? round_up(start) : start, slotted ? round_up(length) : length, (int)own->member,
                   -1 - found.count});
      }
    }
    found.planted = found.count = found.held();
    return {gap_tilt[first_gap[proposal] + gap], ratio, absence};
  }

  // What a period adds by a proposal's horizon, if it is long for that proposal and starts by `known`; else 0.
  GPUQ_INLINE double amount(const LongPeriod& period, const double* columns, double horizon, double known) const {
    const bool counts = period.length > columns[kMemberColumns * period.member + kThreshold] && period.start <= known;
    return counts ? surplus[period.member] * clamp(horizon - period.start, 0.0, period.length) : 0;
  }

  // Whether a period is the largest of its source, which alone is planted; and how many its group has.
  GPUQ_INLINE bool is_largest(const LongPeriods& found, int index, const double* columns, double horizon, double known,
                              int& in_group) const {
    const LongPeriod period = found.periods[index];
    const double own = amount(period, columns, horizon, known);
    bool largest = true;
    GPUQ_ROLLED
    for (int i = 0; i < found.count; ++i) {
      const LongPeriod other = found.periods[i];
      if (i == index || group_of[other.member] != group_of[period.member]) continue;
      const double rival = amount(other, columns, horizon, known);
      in_group += rival > 0;
      largest &= other.source != period.source || rival < own || (rival == own && other.start > period.start);
    }
    return largest;
  }

  // Whether the periods that a proposal planted are those that it would plant for this path.
  GPUQ_INLINE bool stands(i64 proposal, double horizon, const LongPeriods& found) const {
    bool all = true;
    GPUQ_ROLLED
    for (int i = 0, unused = 0; i < found.planted; ++i)
      all &= is_largest(found, i, &members[kMemberColumns * surplus.size * proposal], horizon, horizon, unused);
    return all;
  }

  // The density of a proposal over the true law's, roughly, for a path with these long periods and this much input
  // beyond the mean by its horizon; negated if it is a tilt's.
  template <class Excess>
  GPUQ_INLINE double density(i64 proposal, double horizon, double known, const LongPeriods& found,
                             Excess excess) const {
    const double* columns = &members[kMemberColumns * surplus.size * proposal];
    i64 gap = first_gap[proposal + 1] - first_gap[proposal] - 1, counted = 0;
    double long_input = 0;
    GPUQ_ROLLED
    for (int i = 0; i < found.count && first_group[proposal] < first_group[proposal + 1]; ++i) {
      const LongPeriod period = found.periods[i];
      const double added = amount(period, columns, horizon, known), *member = columns + kMemberColumns * period.member;
      if (added == 0) continue;
      int in_group = 1;
      const bool largest = found.count == 1 || is_largest(found, i, columns, horizon, known, in_group);
      if (++counted > kMostPerProposal || in_group > member[kMostInGroup]) return 0;
      const double cell = round_up(lesser(period.length, horizon - period.start) / member[kCellWidth]) - 1;
      if (largest) gap -= cell_amounts[(i64)(member[kMemberCell] + lesser(cell, member[kLastCell]))];
      long_input += added;
    }
    const i64 at = first_gap[proposal] + greater(gap, 0ll);
    const double tilt = theta[gap_tilt[at]];
    return tilt > 0 ? -exponential(gap_density[at] + tilt * (excess() - long_input)) : gap_density[at];
  }
};
