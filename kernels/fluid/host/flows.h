// The host draws flows a vector at a time.
#pragma once
#include "../flows.h"
#include "lengths.h"

struct Flows {
  static constexpr int kAtOnce = kVectorWidth, kPerStep = 128;
  double position, mean_count;  // of the last flow in the present rectangle, and the end of that, in expected flows
  i64 rectangle, end;
  u64 draw;

  GPUQ_INLINE void open(const i64* range) {
    position = mean_count = 0, rectangle = range[0] - 1, end = range[1] > range[0] ? range[1] : -1, draw = 0;
  }

  GPUQ_INLINE bool any_left() const { return rectangle < end; }

  GPUQ_OUTLINE void draw_some(const Input& input, const Random random, Drawing& drawing) {
    const Rectangle* const rectangles = (const Rectangle*)input.flow_rectangles.data();
    const Table* const tables = input.quantiles.data();
    Flows own = *this;
    Switches switches = drawing.switches;
    double log_ratio = 0;
    GPUQ_ROLLED
    for (int made = 0; made < kPerStep && own.any_left(); made += kAtOnce, own.draw += kAtOnce) {
      alignas(64) double gap_uniforms[kAtOnce], gaps[kAtOnce], starts[kAtOnce];
      const Rectangle* picked[kAtOnce];
      Lengths lengths;
      random.block<kAtOnce>(Flow::kStream, own.draw, gap_uniforms, lengths.uniforms);
      GPUQ_SIMD
      for (int i = 0; i < kAtOnce; ++i) gaps[i] = unit_exponential(gap_uniforms[i]);
      int count = 0;
      GPUQ_ROLLED
      for (; count < kAtOnce; ++count) {
        own.position += gaps[count];
        while (own.position >= own.mean_count && ++own.rectangle < own.end) {
          own.position -= own.mean_count;
          own.mean_count = Flow::mean_count(rectangles[own.rectangle], drawing, log_ratio);
        }
        if (!own.any_left()) break;
        const Rectangle& rectangle = *(picked[count] = rectangles + own.rectangle);
        starts[count] = rectangle.first_start + rectangle.span * (own.position / own.mean_count);
        lengths.uniforms[count] = rectangle.low + rectangle.width * lengths.uniforms[count];
      }
      if (count) lengths.evaluate(count, [&](i64 at) { return tables + picked[at]->table; });
      GPUQ_ROLLED
      for (int i = 0; i < count; ++i) {
        const Flow flow = Flow::of(input, *picked[i], starts[i], lengths.values[i], own.draw + i, gap_uniforms[i],
                                   drawing, log_ratio);
        drawing.add(switches, flow.start, flow.rate, flow.tag);
        drawing.add(switches, flow.start + flow.length, -flow.rate, flow.tag);
      }
      drawing.draws += count;
    }
    *this = own;
    drawing.switches = switches, drawing.log_ratios[Resampler::kShared] += log_ratio;
  }
};
