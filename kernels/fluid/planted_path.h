// The first half of a fluid replication: its proposal and long periods, the forecast that they give, and its weight.
#pragma once
#include "drawing.h"

struct Proposals {
  GPUQ_FIELDS_Proposals;

  // How far a proposal answers for a passage at this time: a tilted draw does so for fewer.
  GPUQ_INLINE double responsibility(i64 proposal, bool tilted, double time) const {
    const double* window = &windows[8 * proposal + 4 * tilted];
    return clamp(lesser((time - window[0]) * window[1], (window[2] - time) * window[3]), 0.0, 1.0);
  }
};

template <class Plan>
struct PlantedPath {
  typedef typename Plan::Passage Passage;
  i64 proposal;
  double forecast, run_chance, spare_uniform, pick_uniform, run_uniform;
  Planted planted;
  Drawing drawing;
  Uniforms uniforms;
  Passage passage;
  WindowScan queues[2];  // the score is what the first counts, less what the second does

  GPUQ_INLINE int rival_count(const Plan& plan) const {
    return (int)(plan.proposals.end_rival[proposal] - plan.proposals.first_rival[proposal]);
  }

  GPUQ_INLINE const double* rival_horizons(const Plan& plan) const {
    return &plan.proposals.horizon[plan.proposals.first_rival[proposal]];
  }

  // The balance heuristic's weight for this proposal, over its share. `excess(rival)` is the input beyond the mean by
  // that rival's horizon.
  template <class Excess>
  GPUQ_INLINE double weight(const Plan& plan, double time, Excess excess) const {
    const Proposals& all = plan.proposals;
    const double known = greater(time * plan.foresight, plan.least_foresight);  // every rival has drawn this far
    double own = 0, total = 0;
    GPUQ_ROLLED
    for (int other = (int)all.first_rival[proposal] + team::rank(); other < all.end_rival[proposal];
         other += team::kSize) {
      double claim = all.responsibility(other, false, time);
      if (claim == 0) continue;
      const double density =
          plan.planting.density(other, all.horizon[other], known, drawing.found, [&] { return excess(other); });
      claim = (density < 0 ? all.responsibility(other, true, time) : claim) * all.share[other] * magnitude(density);
      total += claim, own = other == proposal ? claim : own;
    }
    own = team::sum(own), total = team::sum(total);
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
      GPUQ_ROLLED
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
    for (i64 node = team::rank(); node < plan.noise_nodes.size; node += team::kSize) {
      const double net = typical - plan.drift + plan.noise_nodes[node] * all.noise[proposal];
      double time, score = planted_score(plan, net, time);
      score *= all.responsibility(proposal, false, time);
      const double weighted = plan.noise_weights[node] * score;
      mean += weighted, square += weighted * score, moment += weighted * time, most = greater(most, score);
      if (team::kSize > 1) break;  // a warp has a lane for each node, and a loop would hold registers
    }
    const double least = all.least_doubt[proposal];
    if (!team::vote(most != 0)) return team::lead([&] { forecast = 0, run_chance *= least; });
    mean = team::sum(mean), square = team::sum(square), most = team::of_last(team::running_most(most));
    const double time = team::sum(moment) / mean;
    team::lead([&] {
      most = greater(most, plan.typical_score);
      run_chance *= square_root(least * least + (square - mean * mean) / (most * most));
      forecast = mean / all.responsibility(proposal, false, time);
    });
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
    team::lead([&] {
      forecast *= worth, run_chance *= clamp(worth / plan.typical_weight, plan.least_weight, plan.most_weight);
    });
  }

  // Picks a proposal and plants its long periods. Says whether the rest of the input is to be drawn.
  GPUQ_OUTLINE bool plant(const Plan& plan, const Random& random) {
    const Proposals& all = plan.proposals;
    team::lead([&] {
      uniforms.open(0);
      proposal = search(all.cumulative.data(), (int)all.share.size, uniforms.next(random));
      run_uniform = uniforms.next(random);
      spare_uniform = uniforms.next(random);
      planted = plan.planting.plant(proposal, Plan::kRectanglesPerCell, plan.input.quantiles, plan.input.slotted,
                                    random, uniforms, drawing.found);
      pick_uniform = uniforms.next(random);
      forecast = plan.prior_forecast, run_chance = all.run_chance[proposal];
    });
    if (all.noise[proposal] >= 0 && plan.planting.theta[planted.tilt] == 0) make_forecast(plan);
    return run_uniform < run_chance;
  }
};
