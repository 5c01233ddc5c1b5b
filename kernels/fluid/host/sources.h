// The host draws a group's sources in lockstep, a lone one by alternation, or else period by period.
#pragma once
#include "../roster.h"
#include "alternation.h"
#include "lockstep.h"

struct Sources {
  static constexpr int kFewestTogether = 3, kBlock = 2 * kVectorWidth;
  Roster roster;
  Course course;
  Source alone;  // none once it has reached the course's end
  Lockstep together;

  GPUQ_INLINE void open() { roster.open(), together.open(), alone.position = course.stop = 0; }

  GPUQ_OUTLINE void draw_alone(const Input& input, const Random random, int most, Drawing& drawing) {
    Source source = alone;
    Draws uniforms = {};
    uniforms.open(source.stream);
    Switches switches = drawing.switches;
    Place place = course.place(source.position);
    int made = 0;
    GPUQ_ROLLED
    for (; made < most && source.position < course.stop; ++made) {
      if (source.position >= place.limit) place = course.place(source.position);
      const Switch start = input.draw_period(uniforms.uniform(random, source.draw), course, place, source, drawing);
      drawing.add(switches, start.time, start.change, Resampler::tag_of(source.identity));
    }
    alone = source, drawing.switches = switches, drawing.draws += made;
  }

  // Draws some periods, or says that none are left.
  GPUQ_OUTLINE bool draw_some(const Input& input, const Planting& planting, const Random& random, Drawing& drawing) {
    if (alone.position >= course.stop && !together.active) {
      if (!roster.advance(0, input, planting, drawing)) return false;
      course = input.course(roster.group, roster.role, drawing), alone.position = course.stop;
      for (together.open(); roster.place < roster.size && together.active < Lockstep::kMost; ++roster.place)
        if (const Source source = roster.source(input, course, drawing); source.position < course.stop)
          together.push(source);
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
      draw_alone(input, random, alone.draw ? kBlock - alone.draw % kBlock : 1, drawing);
    }
    if (alone.position >= course.stop) course.finish(alone, drawing);
    return true;
  }
};
