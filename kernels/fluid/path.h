// One replication of a fluid queue, drawn backward from now. Twin of gpuq/families/fluid/twin/replication.py; the
// identities that it rests on open gpuq/families/fluid/planner.py.
#pragma once
#include "flows.h"
#include "roster.h"

struct Proposals {
  GPUQ_FIELDS_Proposals;

  // How far a proposal answers for a passage at this time: a tilted draw does so for fewer.
  GPUQ_INLINE double responsibility(i64 proposal, bool tilted, double time) const {
    const double* window = &windows[8 * proposal + 4 * tilted];
    return clamp(lesser((time - window[0]) * window[1], (window[2] - time) * window[3]), 0.0, 1.0);
  }
};

// A lane's scratch memory starts with this; the rivals' inputs, the bins and the switches follow.
// The plan says how a passage is scanned, and how far a path is drawn: see fluid.h and overflow.h.
template <class Plan>
struct FluidPath {
  typedef typename Plan::Passage Passage;
  enum Phase { kPlanting, kOpening, kSources, kFlows, kSumming, kBinning };
  i64 proposal, phase, scattered, kept;  // the last has a bit for each tag that resampling keeps
  double forecast, run_chance, reached, span, run_uniform, spare_uniform, pick_uniform, steps;
  Planted planted;
  Roster roster;
  Flows flows;
  Drawing drawing;
  Uniforms uniforms;
  Passage passage;
  WindowScan queues[2];  // the score is what the first counts, less what the second does

  GPUQ_INLINE i64 reach(const Plan& plan) const { return plan.reach(proposal, spare_uniform); }

  // The balance heuristic's weight for this proposal, over its share. `excess(rival)` is the input beyond the mean by
  // that rival's horizon.
  template <class Excess>
  GPUQ_INLINE double weight(const Plan& plan, double time, Excess excess) const {
    const Proposals& all = plan.proposals;
    const double known = greater(time * plan.foresight, plan.least_foresight);  // every rival has drawn this far
    double own = 0, total = 0;
    for (i64 other = all.first_rival[proposal]; other < all.end_rival[proposal]; ++other) {
      double claim = all.responsibility(other, false, time);
      if (claim == 0) continue;
      const double density =
          plan.planting.density(other, all.horizon[other], known, drawing.found, [&] { return excess(other); });
      claim = (density < 0 ? all.responsibility(other, true, time) : claim) * all.share[other] * magnitude(density);
      total += claim, own = other == proposal ? claim : own;
    }
    return own > 0 ? own / total / all.share[proposal] : 0;
  }

  // Scans the path that has the planted periods on a constant net rate.
  template <class Scan>
  GPUQ_INLINE void scan_planted(Scan& scan, double late, const Plan& plan, double net) const {
    constexpr double sign = Scan::kDirection;
    const double last = sign > 0 ? late : 0;
    for (double now = last - late, next; now < last && !scan.decided(); now = next) {
      double rate = net;
      next = last;
      for (int i = 0; i < drawing.found.count; ++i) {
        const LongPeriod period = drawing.found.periods[i];
        const double from = sign * (period.start + (sign < 0) * period.length);
        const double to = sign * (period.start + (sign > 0) * period.length);
        rate += from <= now && now < to ? plan.planting.surplus[period.member] : 0;
        next = lesser(next, from > now ? from : to > now ? to : last);
      }
      scan.advance(sign * now, sign * next, rate);
    }
  }

  GPUQ_INLINE double planted_score(const Plan& plan, double net, double& time) {
    time = plan.proposals.late[proposal];
    if (!plan.windowed()) {
      Local<Passage> scan = passage;
      plan.open(scan, proposal, 0);
      scan_planted(scan, plan.foreseen(proposal), plan, net);
      time = scan.time;
      return scan.score();
    }
    double score = 0;
    for (int newer = 0; newer < 2 && (score > 0 || !newer); ++newer) {
      Local<WindowScan> scan = queues[0];
      scan.open(plan.statistic, newer ? plan.proposals.early[proposal] : time);
      scan_planted(scan, scan.start, plan, net);
      score += newer ? -scan.total : scan.total;
    }
    return score;
  }

  // Forecasts the score from the planted periods, and scales the run chance by how much the rest may change it.
  GPUQ_INLINE void make_forecast(const Plan& plan) {
    const Proposals& all = plan.proposals;
    const double typical = all.typical_excess[proposal];
    double mean = 0, square = 0, most = 0, moment = 0;
    GPUQ_ROLLED
    for (i64 node = 0; node < plan.noise_nodes.size; ++node) {
      const double net = typical - plan.drift + plan.noise_nodes[node] * all.noise[proposal];
      double time, score = planted_score(plan, net, time);
      score *= all.responsibility(proposal, false, time);
      const double weighted = plan.noise_weights[node] * score;
      mean += weighted, square += weighted * score, moment += weighted * time, most = greater(most, score);
    }
    const double least = all.least_doubt[proposal], time = moment / mean;
    if (most == 0) {
      forecast = 0, run_chance *= least;
      return;
    }
    most = greater(most, plan.typical_score);
    run_chance *= square_root(least * least + (square - mean * mean) / (most * most));
    forecast = mean / all.responsibility(proposal, false, time);
    const double own = weight(plan, time, [&](i64 other) {
      double excess = all.typical_excess[proposal] * all.horizon[other];
      GPUQ_ROLLED
      for (int i = 0; i < drawing.found.count; ++i) {
        const LongPeriod period = drawing.found.periods[i];
        excess += plan.planting.surplus[period.member] * clamp(all.horizon[other] - period.start, 0.0, period.length);
      }
      return excess;
    });
    const double worth = own * planted.ratio * exponential(-planted.absence);
    forecast *= worth, run_chance *= clamp(worth / plan.typical_weight, plan.least_weight, plan.most_weight);
  }

  // Picks a proposal and plants its long periods. Says whether the rest of the input is to be drawn.
  GPUQ_OUTLINE bool plant(const Plan& plan, const Random& random, double* rivals) {
    const Proposals& all = plan.proposals;
    uniforms.open(0);
    proposal = search(all.cumulative.data(), (int)all.share.size, uniforms.next(random));
    run_uniform = uniforms.next(random);
    spare_uniform = uniforms.next(random);
    planted = plan.planting.plant(proposal, Plan::kRectanglesPerCell, plan.input.quantiles, plan.input.slotted, random,
                                  uniforms, drawing.found);
    pick_uniform = uniforms.next(random);
    forecast = plan.prior_forecast, run_chance = all.run_chance[proposal];
    if (all.noise[proposal] >= 0 && plan.planting.theta[planted.tilt] == 0) make_forecast(plan);
    run_chance = lesser(run_chance, 1.0);
    if (run_uniform >= run_chance) return false;
    plan.open(passage, proposal, spare_uniform);
    queues[0].open(plan.statistic, all.late[proposal]), queues[1].open(plan.statistic, all.early[proposal]);
    for (i64 i = all.end_rival[proposal] - all.first_rival[proposal]; i-- > 0;)
      rivals[i] = plan.drift * all.horizon[all.first_rival[proposal] + i];
    kept = -1, reached = 0, span = all.end[reach(plan)];
    return true;
  }

  // A pass draws the whole path, and keeps the switches of the next `span` of time. One is enough unless they
  // outnumber the memory.
  GPUQ_INLINE void open_pass(const Plan& plan, double* rivals) {
    const Proposals& all = plan.proposals;
    drawing.horizon = all.horizon[proposal], drawing.end = all.end[reach(plan)];
    drawing.tilt = planted.tilt, drawing.theta = plan.planting.theta[planted.tilt];
    drawing.clear();
    drawing.notable = &all.notable[proposal * plan.input.rates.size];
    drawing.last_horizon = lesser(all.horizon[all.end_rival[proposal] - 1], drawing.end);
    drawing.least_resampled = drawing.theta > 0 ? all.least_resampled[proposal] : 1e300;
    if (drawing.resamples()) drawing.resampler.open(all.late[proposal]);
    Switches& switches = drawing.switches;
    switches.bins = (Bin*)(rivals + plan.most_rivals), switches.stored = (Switch*)(switches.bins + plan.most_bins + 1);
    switches.next = (int*)(switches.stored + plan.most_switches), switches.capacity = plan.most_switches;
    if (plan.input.slotted) span = round_up(span);
    const double near = reached, far = lesser(reached + span, drawing.end);
    switches.open(plan.windowed() ? drawing.end - far : near, plan.windowed() ? drawing.end - near : far,
                  plan.input.stage_edges[1], all.bins[reach(plan)], plan.input.slotted);
    const Span<double>& constants = plan.input.constant_rates;
    for (i64 i = 0; i < constants.size && constants[i] < drawing.end; i += 2)
      drawing.add(switches, constants[i], constants[i + 1]);
    drawing.found.count = drawing.found.planted;
    for (int i = 0; i < drawing.found.planted; ++i) {
      const LongPeriod period = drawing.found.periods[i];
      drawing.add(switches, period.start, plan.input.rates[period.member]);
      drawing.add(switches, period.start + period.length, -plan.input.rates[period.member]);
    }
    roster.open();
    phase = kSources;
  }

  // Adds this pass's part of the net input up to each rival's horizon, and returns the rate at the pass's far end.
  GPUQ_INLINE double add_inputs(const Plan& plan, const Switches& switches, double* rivals) const {
    const Proposals& all = plan.proposals;
    double rate = switches.opening_rate, input = 0, from = switches.low;
    i64 other = all.first_rival[proposal];
    const i64 end = all.end_rival[proposal];
    rivals -= other;
    while (other < end && all.horizon[other] <= from) ++other;
    for (i64 bin = 0; bin < switches.bin_count; ++bin) {
      const double to = switches.edge(bin + 1);
      for (; other < end && all.horizon[other] <= to; ++other)
        rivals[other] += input + switches.input_within(bin, rate, from, all.horizon[other]);
      input += rate * (to - from) + (switches.bins[bin].change * to - switches.bins[bin].moment);
      rate += switches.bins[bin].change, from = to;
    }
    for (; other < end; ++other) rivals[other] += input;
    return rate;
  }

  GPUQ_OUTLINE void resample(const Plan& plan) {
    Resampler& resampler = drawing.resampler;
    const auto responsibility = [&](double time) { return plan.proposals.responsibility(proposal, true, time); };
    resampler.promises(plan.statistic, drawing.theta, plan.resampling.slack_per_bend, responsibility);
    kept = resampler.pick(plan.resampling.defensive_share, pick_uniform, planted.ratio);
  }

  // Scans what a pass kept. Returns true, with the score, once the path is known.
  GPUQ_OUTLINE bool close_pass(const Plan& plan, double* rivals, double& score) {
    steps += drawing.draws;
    if (drawing.switches.overflowed()) {
      span *= 0.8 * drawing.switches.capacity / drawing.switches.count;
      score = from_bits(-1);  // NaN, should more switches fall on one instant than the memory holds
      return !(span > greater(1e-12 * reached, plan.input.slotted ? 0.5 : 1e-200));
    }
    const Local<const Switches> switches = drawing.switches;
    const double* window = &plan.proposals.windows[8 * proposal];
    double time = plan.proposals.late[proposal];
    score = 0;
    if (plan.windowed()) {
      const double rate = add_inputs(plan, switches, rivals);
      for (int newer = 0; newer < 2 && queues[newer].start > switches.low; ++newer) {
        Local<WindowScan> scan = queues[newer];
        WindowBounds bounds = {scan.start, plan.statistic.window, scan.content, 0, 0, 0, 1e300};
        switches.replay(bounds, rate);
        if (switches.low == 0 && bounds.most < plan.statistic.least_counted) break;
        scan.statistic = &plan.statistic, scan.fall = -bounds.floor, scan.floor_time = bounds.floor_time;
        switches.replay(scan, rate);
        queues[newer] = scan;
      }
      score = queues[0].total - queues[1].total;
    } else {
      Local<Passage> scan = passage;
      plan.attach(scan);
      switches.replay(scan, switches.opening_rate);
      passage = scan, time = scan.time;
      if (scan.decided() && !(time > window[0] && time >= 0 && time < window[2])) return true;
      add_inputs(plan, switches, rivals);
      score = scan.score();
    }
    reached += span;
    if (switches.count < switches.capacity / 4) span *= 3;
    if (reached < drawing.end) return false;
    score *= plan.planting.stands(proposal, drawing.horizon, drawing.found);
    if (score == 0) return true;
    rivals -= plan.proposals.first_rival[proposal];
    score *= weight(plan, time, [&](i64 other) { return rivals[other]; });
    if (score != 0) score *= planted.ratio * drawing.ratio(plan.proposals.log_factor[proposal]);
    return true;
  }

  // Does a bounded part of a pass, and says whether any is left. A short pass takes one call, so that the lanes of a
  // warp go through its phases together.
  GPUQ_INLINE bool advance_pass(const Plan& plan, const Random& random) {
    if (phase == kSources) {
      if (roster.draw_some(plan.input, plan.planting, random, drawing)) return true;
      flows.open(&plan.input.flow_ranges[4 * reach(plan) + 2 * (drawing.theta > 0)]);
      phase = kFlows;
    }
    if (phase == kFlows) {
      if (flows.any_left()) flows.draw_some(plan.input, random, drawing);
      if (flows.any_left()) return true;
      if (drawing.switches.overflowed()) return false;
      phase = kSumming, scattered = 0;
    }
    if (phase == kSumming) {
      if (drawing.resamples() && reached == 0) {
        if (drawing.resampler.add_some(drawing.switches, scattered)) return true;
        resample(plan);
      }
      drawing.keep((u32)kept);
      phase = kBinning, scattered = 0;
    }
    return drawing.switches.fill_some_bins((u32)kept, scattered);
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, Outcome& outcome) {
    double* rivals = (double*)(this + 1);
    double score = 0;
    const bool drawn = phase != kPlanting || plant(plan, random, rivals);
    if (drawn) {
      if (phase <= kOpening) open_pass(plan, rivals);
      if (advance_pass(plan, random)) return false;
      phase = kOpening;
      if (!close_pass(plan, rivals, score)) return false;
    }
    outcome = {plan.factor * (forecast + (drawn ? (score - forecast) / run_chance : 0)),
               plan.divisor(passage, drawn ? score / run_chance : 0), steps};
    return true;
  }
};

template <class OwnPlan>
struct FluidPathKernel {
  typedef OwnPlan Plan;
  typedef FluidPath<Plan> Path;
  static_assert(sizeof(Path) <= 8 * 2700, "see PATH_WORDS in gpuq/families/fluid/twin/replication.py");

  GPUQ_INLINE void start(const Plan&, const Random&, double* scratch) {
    Path& path = *(Path*)scratch;
    path.phase = Path::kPlanting, path.steps = 1;
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* scratch, Outcome& outcome) {
    return ((Path*)afresh(scratch))->step(plan, random, outcome);
  }
};
