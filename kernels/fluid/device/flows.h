// On a GPU each lane of a team holds one of the next rectangles, and draws one of the next flows.
#pragma once
#include "../flows.h"

struct Flows {
  static constexpr int kRoundsPerStep = team::kSize > 1 ? 32 : 128;
  double position;  // of the last flow, in expected flows from the start of `rectangle`
  int rectangle, end;
  u32 draw;

  GPUQ_INLINE void open(const i64* range) { position = 0, rectangle = (int)range[0], end = (int)range[1], draw = 0; }

  GPUQ_INLINE bool any_left() const { return rectangle < end; }

  // The first lane whose `edge` is beyond this place, or else the last.
  static GPUQ_INLINE int holder_of(double place, double edge) {
    int lane = 0;
    GPUQ_UNROLL
    for (int half = team::kSize / 2; half > 0; half /= 2)
      lane += is_below(place, team::from(lane + half - 1, edge)) ? 0 : half;
    return lane;
  }

  GPUQ_INLINE void draw_some(const Input& input, const Random& random, Drawing& drawing) {
    const Rectangle* const rectangles = (const Rectangle*)input.flow_rectangles.data();
    Flows own = *this;
    u32 count = (u32)drawing.switches.count;
    double log_ratio = 0;
    GPUQ_ROLLED
    for (int round = 0; round < kRoundsPerStep && own.any_left();) {
      const int held = own.rectangle + team::rank();
      double held_ratio = 0;
      const double edge =
          team::running_sum(held < own.end ? Flow::mean_count(rectangles[held], drawing, held_ratio) : 0);
      const double last_edge = team::from(lesser(own.end - own.rectangle, team::kSize) - 1, edge);
      int made = team::kSize;
      GPUQ_ROLLED
      for (; made == team::kSize && round < kRoundsPerStep; ++round, own.draw += made) {
        const u32 serial = own.draw + team::rank();
        const Pair uniforms = Random{afresh(random.seed), random.replication}.pair(Flow::kStream, serial);
        const double place = own.position + team::running_sum(unit_exponential(uniforms.first));
        const u32 inside = team::vote(is_below(place, last_edge));
        made = team::count(inside & ~(inside + 1));  // up to the first that is not
        const int holder = lesser(holder_of(place, edge), own.end - own.rectangle - 1);
        const double upper = team::from(holder, edge), earlier = team::from(holder - 1, edge);
        const bool has = team::rank() < made;
        Flow flow = {};
        if (has) {
          const Rectangle& at = rectangles[own.rectangle + holder];
          const double lower = holder ? earlier : 0,
                       start = at.first_start + at.span * ((place - lower) / (upper - lower));
          const double length = input.quantiles[at.table].unrounded(at.low + at.width * uniforms.second);
          flow = Flow::of(input, at, start, length, serial, uniforms.first, drawing, log_ratio);
        }
        drawing.add_each(has, count, flow.start, flow.rate, flow.tag);
        drawing.add_each(has, count, flow.start + flow.length, -flow.rate, flow.tag);
        if (made) own.position = team::from(made - 1, place);
      }
      if (made < team::kSize) own.position -= last_edge, own.rectangle += team::kSize, log_ratio += held_ratio;
    }
    log_ratio = team::sum(log_ratio);
    team::lead([&] {
      drawing.switches.count = count, drawing.draws += own.draw - draw;
      drawing.log_ratios[Resampler::kShared] += log_ratio;
      *this = own;
    });
  }
};
