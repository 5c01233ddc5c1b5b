// On a GPU each lane of a team draws one source, and they all go on to the next sources together.
#pragma once
#include "../roster.h"

struct Sources {
  static constexpr int kPairsPerStep = team::kSize > 1 ? 16 : 64;  // even steps let all warps end a launch together
  Roster roster;                                                   // at the first lane's source
  bool under_way;
  Source sources[team::kSize];

  GPUQ_INLINE void open() { roster.open(), under_way = false; }

  static GPUQ_INLINE void finish(bool has, const Course& course, const Source& source, u32& count, Drawing& drawing) {
    const int tag = Resampler::tag_of(source.identity);
    drawing.add_each(has && course.stop < drawing.end, count, course.stop, -course.sign * source.rate, tag);
    GPUQ_ROLLED
    for (u32 left = team::vote(has && source.ratio != 1); left; left ^= 1u << team::last(left)) {
      if (team::rank() == team::last(left)) drawing.ratios[tag] *= source.ratio;
      team::sync();
    }
  }

  // Draws some periods, or says that none are left.
  GPUQ_INLINE bool draw_some(const Input& input, const Planting& planting, const Random& random, Drawing& drawing) {
    GPUQ_ROLLED
    for (int pairs = 0; pairs < kPairsPerStep;) {
      Roster own = roster;
      bool has = own.advance(team::rank(), input, planting, drawing);
      if (!team::vote(has)) return false;
      const Course course = input.course(has ? own.group : 0, own.role, drawing);
      Source source = under_way || !has ? sources[team::rank()] : own.source(input, course, drawing);
      has = has && (under_way ? source.draw > 0 : is_below(source.position, course.stop));
      if (!has) source.position = course.stop, source.draw = 0;
      u32 count = (u32)drawing.switches.count, draws = 0, going = team::vote(is_below(source.position, course.stop));
      Place place = {0, -1e300, 0};
      double second_uniform = 0;
      GPUQ_ROLLED
      for (int half = 0; going && pairs < kPairsPerStep; pairs += half, half ^= 1) {
        const bool goes = is_below(source.position, course.stop);
        Switch start = {};
        double uniform = second_uniform;
        if (!half) {
          const Pair both =
              Random{afresh(random.seed), afresh(random.replication)}.pair(source.stream, source.draw >> 1);
          uniform = both.first, second_uniform = both.second;
        }
        if (goes) {
          if (source.position >= place.limit) place = course.place(source.position);
          start = input.draw_period(uniform, course, place, source, drawing);
        }
        drawing.add_each(goes, count, start.time, start.change, Resampler::tag_of(source.identity));
        draws += team::count(going), going = team::vote(is_below(source.position, course.stop));
      }
      if (going) {
        sources[team::rank()] = source;
      } else {
        finish(has, course, source, count, drawing), ++pairs;
      }
      team::lead([&] {
        drawing.switches.count = count, drawing.draws += draws, under_way = going;
        if (!going) roster.advance(team::kSize, input, planting, drawing);
      });
    }
    return true;
  }
};
