// The order of a path's sources: group by group, the unplanted ones and then both sides of each planted period.
#pragma once
#include "sources.h"

struct Roster {
  static constexpr int kFirstUnplantedStream = 2 * kMostLongPeriods + 2;
  int group, role, place, size, first_planted;  // `size` sources have this role in this group

  GPUQ_INLINE void open() { group = place = size = 0, role = -1; }

  // Moves on by so many sources, and says whether there is one.
  GPUQ_INLINE bool advance(int by, const Input& input, const Planting& planting, const Drawing& drawing) {
    GPUQ_ROLLED
    for (place += by; place >= size && group < input.contexts.size;) {
      place -= size, size = first_planted = 0;
      if (++role == Course::kRoles) role = 0, ++group;
      if (group == input.contexts.size) break;
      int planted = 0;
      GPUQ_ROLLED
      for (int i = 0; i < drawing.found.planted; ++i) {
        const i64 own = planting.group_of[drawing.found.periods[i].member];
        first_planted += own < group, planted += own == group;
      }
      if (const int sources = (int)input.source_counts[group])
        size = role == Course::kUnplanted ? (sources - planted) * (1 + drawing.resamples()) : planted;
    }
    return place < size;
  }

  GPUQ_INLINE Source source(const Input& input, const Course& course, const Drawing& drawing) const {
    if (role == Course::kUnplanted) {
      const u32 serial = 2 * (u32)input.first_source[group] + (u32)place;
      const int identity = 16 * serial + serial % Resampler::kShared;
      return {0, 0, 1, course.contexts - Input::kStartContext, 0, kFirstUnplantedStream + serial, identity};
    }
    const LongPeriod period = drawing.found.periods[first_planted + place];
    return {course.backward ? 0 - period.start : period.start + period.length,
            0,
            1,
            input.state_of[period.member],
            0,
            (u32)(course.backward - 2 * period.source),
            period.source};
  }
};
