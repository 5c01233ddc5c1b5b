// Draws the flows that are not planted: the points of a Poisson process along rectangles, laid end to end.
// Twin of gpuq/families/fluid/twin/flows.py.
#pragma once
#include "lengths.h"
#include "sources.h"

struct Flows {
  static constexpr int kAtOnce = kVectorWidth, kPerStep = 128, kStream = 1, kFirstIdentity = 1 << 30;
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
    Local<Switches> switches = drawing.switches;
    double log_ratio = 0;
    GPUQ_ROLLED
    for (int made = 0; made < kPerStep && own.any_left(); made += kAtOnce, own.draw += kAtOnce) {
      alignas(64) double gap_uniforms[kAtOnce], gaps[kAtOnce], starts[kAtOnce];
      const Rectangle* picked[kAtOnce];
      Lengths lengths;
      starts[0] = lengths.values[0] = 0, picked[0] = nullptr;  // left unset, they would hold GPU registers throughout
      random.block<kAtOnce>(kStream, own.draw, gap_uniforms, lengths.uniforms);
      GPUQ_SIMD
      for (int i = 0; i < kAtOnce; ++i) gaps[i] = unit_exponential(gap_uniforms[i]);
      int count = 0;
      GPUQ_ROLLED
      for (; count < kAtOnce; ++count) {
        own.position += gaps[count];
        while (own.position >= own.mean_count && ++own.rectangle < own.end) {
          const Rectangle& next = rectangles[own.rectangle];
          own.position -= own.mean_count;
          own.mean_count = next.mean_count * (next.amount > 0 ? exponential(drawing.theta * next.amount) : 1);
          log_ratio += own.mean_count - next.mean_count;
          own.mean_count *= next.amount >= drawing.least_resampled ? 2 : 1;
        }
        if (!own.any_left()) break;
        const Rectangle& rectangle = *(picked[count] = rectangles + own.rectangle);
        starts[count] = rectangle.first_start + rectangle.span * (own.position / own.mean_count);
        lengths.uniforms[count] = rectangle.low + rectangle.width * lengths.uniforms[count];
      }
      if (count) lengths.evaluate(count, [&](i64 at) { return tables + picked[at]->table; });
      GPUQ_ROLLED
      for (int i = 0; i < count; ++i) {
        const Rectangle& rectangle = *picked[i];
        const double start = input.slotted ? round_up(starts[i]) : starts[i], rate = input.rates[rectangle.member];
        const double length = input.rounded(lengths.values[i], rectangle.table);
        int tag = Resampler::kShared;
        if (rectangle.amount >= drawing.least_resampled) {
          tag = Resampler::tag_from(gap_uniforms[i]);
          drawing.log_ratios[tag] -= drawing.theta * rectangle.amount;
        } else {
          log_ratio -= drawing.theta * rectangle.amount;
        }
        if (__builtin_expect(length > drawing.notable[rectangle.member], 0) && start < drawing.last_horizon)
          drawing.found.add({start, length, (int)rectangle.member, kFirstIdentity + 16 * drawing.found.count + tag});
        drawing.add(switches, start, rate, tag), drawing.add(switches, start + length, -rate, tag);
      }
      drawing.draws += count;
    }
    *this = own;
    drawing.switches = switches, drawing.log_ratios[Resampler::kShared] += log_ratio;
  }
};
