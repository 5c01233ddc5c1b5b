// The flows that are not planted are the points of a Poisson process along rectangles, laid end to end. Flow n takes
// pair n of their stream. Twin of gpuq/families/fluid/twin/flows.py.
#pragma once
#include "sources.h"

struct Flow {
  static constexpr int kStream = 1, kFirstIdentity = 1 << 30, kSerials = 1 << 26;
  double start, length, rate;
  int tag;

  // How many are drawn in a rectangle, on average. Adds that rectangle's part of the likelihood ratio.
  static GPUQ_INLINE double mean_count(const Rectangle& rectangle, const Drawing& drawing, double& log_ratio) {
    const double tilted =
        rectangle.mean_count * (rectangle.amount > 0 ? exponential(drawing.theta * rectangle.amount) : 1);
    log_ratio += tilted - rectangle.mean_count;
    return rectangle.amount >= drawing.least_resampled ? 2 * tilted : tilted;
  }

  // Rounds and tags a flow, and lists it if it is long. `log_ratio` is that of the flows which are drawn only once.
  static GPUQ_INLINE Flow of(const Input& input, const Rectangle& rectangle, double start, double length, u64 serial,
                             double gap_uniform, Drawing& drawing, double& log_ratio) {
    Flow flow = {input.slotted ? round_up(start) : start, input.rounded(length, rectangle.table),
                 input.rates[rectangle.member], Resampler::kShared};
    if (!is_below(rectangle.amount, drawing.least_resampled)) {
      flow.tag = Resampler::tag_from(gap_uniform);
      team::add(drawing.log_ratios[flow.tag], -drawing.theta * rectangle.amount);
    } else {
      log_ratio -= drawing.theta * rectangle.amount;
    }
    if (__builtin_expect(is_below(drawing.notable[rectangle.member], flow.length), 0) &&
        flow.start < drawing.last_horizon) {
      const int identity = kFirstIdentity + 16 * (int)(serial % kSerials) + flow.tag;
      drawing.found.add({flow.start, flow.length, (int)rectangle.member, identity});
    }
    return flow;
  }
};
