// Goes through the sources of a path: group by group, the unplanted ones and then both sides of each planted period.
#pragma once
#include "sources.h"
#ifndef __CUDACC__
#include "alternation.h"
#include "lockstep.h"
#endif

struct Roster {
  static constexpr int kFirstUnplantedStream = 2 * kMostLongPeriods + 2;
  i64 group, role, taken, wanted, first_planted;
  Course course;
  Source alone;  // none once it has reached the course's end

  // Moves on to the next role or group that has sources left, and says whether there is one.
  GPUQ_INLINE bool any_left(const Input& input, const Planting& planting, const Drawing& drawing) {
    if (taken < wanted) return true;
    do {
      if (++role == Course::kRoles) role = 0, ++group;
      if (group == input.contexts.size) return false;
      i64 planted = taken = first_planted = 0;
      for (int i = 0; i < drawing.found.planted; ++i) {
        const i64 own = planting.group_of[drawing.found.periods[i].member];
        first_planted += own < group, planted += own == group;
      }
      const i64 sources = input.source_counts[group];
      wanted = role == Course::kUnplanted ? (sources - planted) * (1 + drawing.resamples()) : sources ? planted : 0;
    } while (wanted <= 0);
    course = input.course(group, role, drawing);
    alone.position = course.stop;
    return true;
  }

  GPUQ_INLINE Source take(const Input& input, const Drawing& drawing) {
    if (role == Course::kUnplanted) {
      const u32 serial = 2 * (u32)input.first_source[group] + (u32)taken++;
      const int identity = 16 * serial + serial % Resampler::kShared;
      return {0, 0, 1, course.contexts - Input::kStartContext, 0, kFirstUnplantedStream + serial, identity};
    }
    const LongPeriod period = drawing.found.periods[first_planted + taken++];
    return {course.backward ? -period.start : period.start + period.length,
            0,
            1,
            input.state_of[period.member],
            0,
            (u32)(course.backward - 2 * period.source),
            period.source};
  }

  GPUQ_INLINE void open() {
    group = taken = wanted = 0, role = -1, alone.position = course.stop = 0;
#ifndef __CUDACC__
    together.open();
#endif
  }

#ifdef __CUDACC__
  // Draws some periods, or says that none are left.
  GPUQ_INLINE bool draw_some(const Input& input, const Planting& planting, const Random& random, Drawing& drawing) {
    constexpr int kPairsPerStep = 64;
    GPUQ_ROLLED
    for (int pair = 0; pair < kPairsPerStep; ++pair) {
      if (alone.position >= course.stop) {
        if (!any_left(input, planting, drawing)) return false;
        if ((alone = take(input, drawing)).position >= course.stop) continue;
      }
      input.draw_periods(random, 2, course, alone, drawing);
      if (alone.position >= course.stop) course.finish(alone, drawing);
    }
    return true;
  }
#else
  static constexpr int kFewestTogether = 3, kBlock = 2 * kVectorWidth;
  Lockstep together;

  GPUQ_OUTLINE bool draw_some(const Input& input, const Planting& planting, const Random& random, Drawing& drawing) {
    if (alone.position >= course.stop && !together.active) {
      if (!any_left(input, planting, drawing)) return false;
      for (together.open(); taken < wanted && together.active < Lockstep::kMost;)
        if (const Source source = take(input, drawing); source.position < course.stop) together.push(source);
      if (!together.active) return true;
    }
    const bool is_alone = alone.position < course.stop;
    const Alternation turns(input, course, is_alone ? alone : together.source(together.active - 1));
    if (!is_alone && !turns.next && together.active >= kFewestTogether) {
      together.draw_round(input, random, course, drawing);
      return true;
    }
    if (!is_alone) alone = together.source(--together.active);
    if (turns.next) {
      turns.draw(input, random, course, alone, drawing);
    } else {
      input.draw_periods(random, alone.draw ? kBlock - alone.draw % kBlock : 1, course, alone, drawing);
    }
    if (alone.position >= course.stop) course.finish(alone, drawing);
    return true;
  }
#endif
};
