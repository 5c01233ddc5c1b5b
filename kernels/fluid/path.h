// One replication of a fluid queue, drawn backward from now. Twin of gpuq/families/fluid/twin/replication.py; the
// identities that it rests on open gpuq/families/fluid/planner.py.
#pragma once
#include "planted_path.h"
#include "replay.h"
#include "rooms.h"
#ifdef __CUDACC__
#include "device/flows.h"
#include "device/sources.h"
#else
#include "host/flows.h"
#include "host/sources.h"
#endif

// The plan says how a passage is scanned, and how far a path is drawn: see fluid.h and overflow.h.
template <class Plan>
struct FluidPath : PlantedPath<Plan> {
  typedef PlantedPath<Plan> Base;
  typedef typename Plan::Passage Passage;
  using Base::drawing, Base::forecast, Base::passage, Base::pick_uniform, Base::plant, Base::planted, Base::proposal,
      Base::queues, Base::rival_count, Base::rival_horizons, Base::run_chance, Base::spare_uniform, Base::weight;
  enum Phase { kPlanting, kLayingOut, kOpening, kSources, kFlows, kSumming, kBinning, kBounding, kScanning };
  static constexpr double kFill = 0.8;  // of the memory, that a pass aims at if the path does not fit
  i64 phase, scattered, kept;           // the last has a bit for each tag that resampling keeps
  double reached, span, steps;
  Sources sources;
  Flows flows;
  Progress progress;
  WindowBounds bounds;
  int queue;  // that is being scanned
#ifdef GPUQ_WARP
  const double* memory_end;
  const Rooms* rooms;
  int room, tries;  // the first is negative for none
#endif

  GPUQ_INLINE void begin(LongPeriod* periods, Resampler* resampler) {
    phase = kPlanting, steps = 1, drawing.found.periods = periods, drawing.resampler = resampler;
  }

  GPUQ_INLINE i64 reach(const Plan& plan) const { return plan.reach(proposal, spare_uniform); }

  // Says whether the rest of the input is to be drawn.
  GPUQ_INLINE bool open(const Plan& plan, const Random& random, double* rivals) {
    if (!plant(plan, random)) return false;
    const Proposals& all = plan.proposals;
    team::lead([&] {
      plan.open(passage, proposal, spare_uniform);
      queues[0].open(plan.statistic, all.late[proposal]), queues[1].open(plan.statistic, all.early[proposal]);
      run_chance = lesser(run_chance, 1.0), kept = -1, reached = 0, phase = kLayingOut;
    });
    team::share(rival_count(plan), [&](int i) { rivals[i] = plan.drift * rival_horizons(plan)[i]; });
    return true;
  }

  // Says whether the path has memory for its switches. A warp whose own is too small must wait for a room.
  GPUQ_INLINE bool lay_out(const Plan& plan, const Random& random, double* memory) {
    team::lead([&] {
      Switches& switches = drawing.switches;
      const double expected = plan.proposals.switches[reach(plan)];
      const i64 bins = plan.proposals.bins[reach(plan)];
#ifdef GPUQ_WARP
      switches.lay_out(memory, memory_end - memory, bins);
      if (expected > kFill * switches.capacity && rooms->count) {
        if ((room = rooms->take(random.replication + ++tries)) < 0) return;
        switches.lay_out(rooms->memory + room * rooms->words, rooms->words, bins);
      }
#else
      switches.lay_out(memory, plan.switch_words, bins);
#endif
      span =
          plan.proposals.end[reach(plan)] * (expected > switches.capacity ? kFill * switches.capacity / expected : 1);
      phase = kOpening;
    });
    return phase == kOpening;
  }

  // A pass draws the whole path, and keeps the switches of the next `span` of time. One is enough unless they
  // outnumber the memory.
  GPUQ_INLINE void open_pass(const Plan& plan) {
    const Proposals& all = plan.proposals;
    Switches& switches = drawing.switches;
    team::lead([&] {
      drawing.horizon = all.horizon[proposal], drawing.end = all.end[reach(plan)];
      drawing.tilt = planted.tilt, drawing.theta = plan.planting.theta[planted.tilt];
      drawing.clear();
      drawing.notable = &all.notable[proposal * plan.input.rates.size];
      drawing.last_horizon = lesser(all.horizon[all.end_rival[proposal] - 1], drawing.end);
      drawing.least_resampled = drawing.theta > 0 ? all.least_resampled[proposal] : 1e300;
      if (plan.input.slotted) span = greater(round_down(span), 1.0);
      const double near = reached, far = lesser(reached + span, drawing.end);
      switches.open(plan.windowed() ? drawing.end - far : near, plan.windowed() ? drawing.end - near : far,
                    plan.input.stage_edges[1], plan.input.slotted);
    });
    if (drawing.resamples()) drawing.resampler->open(all.late[proposal]);
    team::lead([&] {
      const Span<double>& constants = plan.input.constant_rates;
      for (i64 i = 0; i < constants.size && constants[i] < drawing.end; i += 2)
        drawing.add(switches, constants[i], constants[i + 1]);
      drawing.found.count = drawing.found.planted;
      for (int i = 0; i < drawing.found.planted; ++i) {
        const LongPeriod period = drawing.found.periods[i];
        drawing.add(switches, period.start, plan.input.rates[period.member]);
        drawing.add(switches, period.start + period.length, -plan.input.rates[period.member]);
      }
      sources.open();
      flows.open(&plan.input.flow_ranges[4 * reach(plan) + 2 * (drawing.theta > 0)]);
      phase = kSources, scattered = 0;
    });
  }

  GPUQ_OUTLINE void resample(const Plan& plan) {
    Resampler& resampler = *drawing.resampler;
    const auto responsibility = [&](double time) { return plan.proposals.responsibility(proposal, true, time); };
    resampler.promises(drawing.initial_rates, plan.statistic, drawing.theta, plan.resampling.slack_per_bend,
                       responsibility);
    team::lead([&] { kept = resampler.pick(plan.resampling.defensive_share, pick_uniform, planted.ratio); });
  }

  GPUQ_INLINE void open_bounds(const Plan& plan) {
    bounds = {queues[queue].start, plan.statistic.window, queues[queue].content, 0, 0, 0, 1e300};
    phase = kBounding;
  }

  // Scans a bounded part of what a pass kept, and says whether any is left.
  GPUQ_OUTLINE bool scan_some(const Plan& plan) {
    const Local<const Switches> switches = drawing.switches;
    if (phase == kBinning) {
      const double rate = plan.windowed() ? switches.closing_rate() : switches.opening_rate;
      team::lead([&] { progress.open(rate), queue = 0, open_bounds(plan); });
    }
    if (!plan.windowed()) return replay_some(switches, passage, progress);
    GPUQ_ROLLED
    while (queue < 2 && queues[queue].start > switches.low) {
      if (phase == kBounding) {
        if (replay_some(switches, bounds, progress)) return true;
        if (switches.low == 0 && bounds.most < plan.statistic.least_counted) break;
        team::lead([&] {
          queues[queue].fall = -bounds.floor, queues[queue].floor_time = bounds.floor_time, phase = kScanning;
        });
      }
      if (replay_some(switches, queues[queue], progress)) return true;
      team::lead([&] {
        if (++queue < 2) open_bounds(plan);
      });
    }
    return false;
  }

  // Returns true, with the score, once the path is known.
  GPUQ_OUTLINE bool close_pass(const Plan& plan, double* rivals, double& score) {
    team::lead([&] { steps += drawing.draws, phase = kOpening; });
    const Local<const Switches> switches = drawing.switches;
    if (switches.overflowed()) {
      const bool is_least = span <= greater(1e-12 * reached, plan.input.slotted ? 1 : 1e-200);
      team::lead([&] { span *= kFill * switches.capacity / switches.count; });
      score = from_bits(-1);  // NaN, should more switches fall on one instant than the memory holds
      return is_least;
    }
    score = 0;
    const double* window = &plan.proposals.windows[8 * proposal];
    if (!plan.windowed() && passage.decided() &&
        !(passage.time > window[0] && passage.time >= 0 && passage.time < window[2]))
      return true;
    const bool is_last = reached + span >= drawing.end;
    if (is_last) {
      score = plan.windowed() ? queues[0].total - queues[1].total : passage.score();
      if (score == 0 || !plan.planting.stands(proposal, drawing.horizon, drawing.found)) return score = 0, true;
    }
    switches.add_inputs(rival_horizons(plan), rival_count(plan), rivals);
    team::lead([&] { reached += span, span *= switches.count < switches.capacity / 4 ? 3 : 1; });
    if (!is_last) return false;
    const double time = plan.windowed() ? plan.proposals.late[proposal] : passage.time;
    rivals -= plan.proposals.first_rival[proposal];
    score *= weight(plan, time, [&](i64 other) { return rivals[other]; });
    if (score != 0) score *= planted.ratio * drawing.ratio(plan.proposals.log_factor[proposal]);
    return true;
  }

  // Does a bounded part of a pass, and says whether any is left. A short pass takes one call, so that lanes with paths
  // of their own go through its phases together.
  GPUQ_INLINE bool advance_pass(const Plan& plan, const Random& random) {
    if (phase == kSources) {
      if (sources.draw_some(plan.input, plan.planting, random, drawing)) return true;
      team::lead([&] { phase = kFlows; });
    }
    if (phase == kFlows) {
      if (flows.any_left()) flows.draw_some(plan.input, random, drawing);
      if (flows.any_left()) return true;
      if (drawing.switches.overflowed()) return false;
      team::lead([&] { phase = kSumming; });
    }
    if (phase == kSumming) {
      if (drawing.resamples() && reached == 0) {
        if (drawing.resampler->add_some(drawing.switches, scattered)) return true;
        resample(plan);
      }
      team::lead([&] { drawing.keep((u32)kept), phase = kBinning, scattered = 0; });
      drawing.switches.clear_bins();
    }
    if (phase == kBinning && drawing.switches.fill_some_bins((u32)kept, scattered)) return true;
    return scan_some(plan);
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* rivals, Outcome& outcome) {
    double score = 0;
    const bool drawn = phase != kPlanting || open(plan, random, rivals);
    if (drawn) {
      if (phase == kLayingOut && !lay_out(plan, random, rivals + plan.most_rivals)) return false;
      if (phase == kOpening) open_pass(plan);
      if (advance_pass(plan, random) || !close_pass(plan, rivals, score)) return false;
#ifdef GPUQ_WARP
      if (room >= 0) rooms->give_back(room);
#endif
    }
    outcome = {plan.factor * (forecast + (drawn ? (score - forecast) / run_chance : 0)),
               plan.divisor(passage, drawn ? score / run_chance : 0), steps};
    return true;
  }
};
