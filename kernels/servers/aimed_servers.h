// The delay of one customer, with those ahead drawn from a mixture of proposals. Twin of families/servers/aimed.py,
// which describes it.
#pragma once
#include "philox.h"
#include "sampler.h"
#include "servers/cell_draws.h"
#include "servers/customers.h"
#include "servers/pool.h"
#include "servers/quantiles.h"
#include "servers/steering.h"
#include "servers/tally.h"

struct AimedServersPlan {
  GPUQ_FIELDS_AimedServersPlan;
};

struct AimedServersKernel {
  typedef AimedServersPlan Plan;
  static constexpr int kBatch = kVectorWidth > 1 ? 64 : 1;
  static constexpr int kService = 0, kGaps = 1, kOwnService = 2;  // the sampler's choices
  Draws draws;
  Pool pool;
  double now, steps;
  double level;           // that the wait must pass
  double ahead;           // with Poisson arrivals, the time until the customer comes, as the stage began
  double length, latest;  // the stage ends after so much time or so many customers, or if none can start by then
  double jobs;            // that the proposal draws for each true one
  u64 draw;               // within the stage
  int proposal, stage;
  Choice steered;

  // The scratch memory holds the free times, and then these.
  static GPUQ_INLINE double* log_densities(const Plan& plan, double* scratch) { return scratch + plan.free_words; }
  static GPUQ_INLINE double* counts(const Plan& plan, double* scratch) {
    return scratch + plan.free_words + plan.first_density.size;
  }
  static GPUQ_INLINE int cells(const Plan& plan) { return (int)(plan.sampler.cells[0] + plan.sampler.cells[1]); }
  static GPUQ_INLINE const double* sums(const Plan& plan, int choice, i64 row) {
    return &plan.sampler.cumulative[plan.sampler.first_row[choice] + row * (plan.sampler.cells[choice] + 1)];
  }

  GPUQ_INLINE bool is_coarse(const Plan& plan) const { return stage < plan.fluid.size; }
  GPUQ_INLINE int unsteered(const Plan& plan) const { return (int)(plan.first_row[stage + 1] - plan.first_row[stage]); }
  GPUQ_INLINE i64 row(const Plan& plan, int choice) const {
    if (proposal < unsteered(plan)) return plan.first_row[stage] + proposal;
    return plan.first_row[plan.extent.size] + (choice == kService ? steered.row : steered.gap_tilt);
  }

  GPUQ_INLINE void start(const Plan& plan, const Random& random, double* scratch) {
    const Pair u = random.pair(0, 0);
    const int proposals = (int)plan.first_density.size;
    proposal = search(plan.cumulative_share.data(), proposals, u.first);
    FreeTimes{scratch, (int)plan.servers}.empty();
    for (int j = 0; j < proposals; ++j) log_densities(plan, scratch)[j] = plan.first_density[j];
    for (int cell = 0; cell < cells(plan); ++cell) counts(plan, scratch)[cell] = 0;
    level = plan.level;
    if (plan.own_log_ratio.size) {
      const Biased own = plan.sampler.bias(kOwnService, proposal, u.second);
      level -= plan.sampler.value(kOwnService, own.uniform);
      for (int j = 0; j < proposals; ++j)
        log_densities(plan, scratch)[j] += plan.own_log_ratio[own.cell * proposals + j];
    }
    pool = {0, 0};
    now = steps = 0, draw = 0, stage = 0, steered = {}, ahead = plan.first_ahead;
    set_limits(plan);
  }

  GPUQ_INLINE void set_limits(const Plan& plan) {
    const double extent = plan.extent[stage];
    latest = plan.poisson ? ahead - extent * (extent < 0 ? level : 1) : kNever;
    length = plan.poisson ? lesser(latest, ahead) : extent;
  }

  GPUQ_INLINE double earliest(const Plan& plan, const double* scratch) const {
    return is_coarse(plan) ? pool.earliest(scratch, (int)plan.servers) : scratch[0];
  }

  GPUQ_INLINE void steer(const Plan& plan, const double* scratch) {
    const int listed = is_coarse(plan) ? pool.held : (int)plan.servers;
    const Outlook servers = {scratch, listed, (int)plan.servers - listed, pool.level, earliest(plan, scratch)};
    const double customers = plan.customers[stage], coming = customers - plan.customers[stage + 1];
    steered = plan.poisson ? plan.steering.timed(steered, servers, level, ahead, latest)
                           : plan.steering.counted(steered, servers, level, customers, coming);
  }

  // For each true customer: the jobs of a steered stage that are drawn one by one, and its lumps.
  GPUQ_INLINE double steered_jobs(const Plan& plan) const {
    const double* sum = sums(plan, kService, plan.first_row[plan.extent.size] + steered.row);
    if (!is_coarse(plan)) return sum[plan.sampler.cells[kService]];
    return sum[plan.large[stage]] + plan.lumps[stage] * exponential(lump_log_ratio(plan));
  }
  GPUQ_INLINE double lump_log_ratio(const Plan& plan) const {
    return lesser(plan.steering.price[steered.row] * plan.lump[stage], 1.0);
  }

  GPUQ_INLINE void begin_stage(const Plan& plan, const double* scratch) {
    if (unsteered(plan) < plan.first_density.size) steer(plan, scratch);
    jobs = proposal < unsteered(plan) ? sums(plan, kService, row(plan, kService))[plan.sampler.cells[kService]]
                                      : steered_jobs(plan);
    if (is_coarse(plan)) draws.open(1 + stage);
  }

  template <int kCount>
  GPUQ_OUTLINE void draw_values(const Plan& plan, int choice, double* u, double* values, int* found) const {
    const double* edges = &plan.sampler.edges[plan.sampler.first_edge[choice]];
    bias_all<kCount>(sums(plan, choice, row(plan, choice)), edges, (int)plan.sampler.cells[choice], u, found);
    quantiles_into<kCount>(plan.sampler.quantile(choice), u, values);
  }

  // The next kCount customers, or those that the stage has left. Returns whether it goes on.
  template <int kCount>
  GPUQ_INLINE bool serve_customers(const Plan& plan, const Random& random, double* scratch) {
    alignas(64) double u[kCount], v[kCount], sizes[kCount], gaps[kCount];
    alignas(64) int found[2][kCount];
    random.block<kCount>(1 + stage, draw, u, v);
    draw_values<kCount>(plan, kService, v, sizes, found[kService]);
    const FreeTimes times = {scratch, (int)plan.servers};
    double* seen = counts(plan, scratch);
    i64 served;
    if (plan.poisson) {
      exponentials_into<kCount>(plan.mean_gap / jobs, u, gaps);
      const auto after = times.serve(TimedCustomers{sizes, gaps, kCount, 0, now, length, latest});
      served = after.served, now = served < kCount && scratch[0] <= latest ? length : after.time;
    } else {
      draw_values<kCount>(plan, kGaps, u, gaps, found[kGaps]);
      served = (i64)lesser(length - draw, (double)kCount);
      now = times.serve(CountedCustomers{sizes, gaps, served, 0, now}).time;
      for (int i = 0; i < served; ++i) seen[plan.sampler.cells[kService] + found[kGaps][i]] += 1;
    }
    for (int i = 0; i < served; ++i) seen[found[kService][i]] += 1;
    steps += served, draw += served;
    return scratch[0] <= latest && (plan.poisson ? now : draw) < length;
  }

  // In a coarse stage: the fluid up to the next large job or lump, and then that. Returns whether the stage goes on.
  GPUQ_INLINE bool serve_large_job(const Plan& plan, const Random& random, double* scratch) {
    const Pair u = draws.pair(random, draw++);
    const double next = lesser(now + unit_exponential(u.first) * (plan.mean_gap / jobs), length);
    pool.flow(scratch, (int)plan.servers, now, next - now, plan.fluid[stage]);
    now = next, steps += 1;
    if (next == length) return false;
    if (u.second * jobs >= sums(plan, kService, row(plan, kService))[plan.large[stage]]) {
      counts(plan, scratch)[plan.sampler.cells[kService] - 1] += 1;
      pool.pour(scratch, (int)plan.servers, plan.lump[stage]);
    } else {
      const Biased job = plan.sampler.bias(kService, row(plan, kService), u.second * jobs);
      counts(plan, scratch)[job.cell] += 1;
      pool.take(scratch, plan.sampler.value(kService, job.uniform));
    }
    return pool.earliest(scratch, (int)plan.servers) <= latest;
  }

  // Of the stage that has just ended, to the true law.
  GPUQ_INLINE double steered_log_ratio(const Plan& plan, const Tally& seen) const {
    const Steering& steering = plan.steering;
    const int sizes = (int)plan.sampler.cells[kService], gaps = seen.cells - sizes;
    const int drawn = is_coarse(plan) ? (int)plan.large[stage] : sizes;
    const double total = seen.weighted(&steering.size_log_ratio[(i64)steered.row * sizes], 0, drawn);
    if (is_coarse(plan)) {
      const double extra_jobs = steered_jobs(plan) - (plan.sampler.edges[drawn] + plan.lumps[stage]);
      return total + seen.counts[sizes - 1] * lump_log_ratio(plan) - now / plan.mean_gap * extra_jobs;
    }
    if (plan.poisson) return total - now / plan.mean_gap * (steered_jobs(plan) - 1);
    const double of_gaps = seen.weighted(&steering.gap_log_ratio[steered.gap_tilt * gaps], sizes, seen.cells);
    return total + of_gaps + length * unit_exponential(steered_jobs(plan));
  }

  GPUQ_INLINE void end_stage(const Plan& plan, double* scratch) {
    Tally seen = {counts(plan, scratch), cells(plan), 0};
    if (plan.poisson || is_coarse(plan)) seen.counts[seen.cells - 1] = now;
    seen.close();
    const int own = unsteered(plan), proposals = (int)plan.first_density.size;
    double* density = log_densities(plan, scratch);
    seen.add_to(density, &plan.log_ratio[plan.first_row[stage] * seen.cells], own);
    const double ratio = own < proposals ? steered_log_ratio(plan, seen) : 0;
    for (int j = own; j < proposals; ++j) density[j] += ratio;
    seen.clear();
    FreeTimes{scratch, (int)plan.servers}.restart_clock(now);
    pool.level = greater(pool.level - now, 0.0);
    if (plan.poisson) ahead = now == length ? greater(plan.extent[stage], 0.0) : ahead - now;
    now = 0, draw = 0;
  }

  // Returns whether there is one that can hold a job.
  GPUQ_INLINE bool next_stage(const Plan& plan, double* scratch) {
    const FreeTimes times = {scratch, (int)plan.servers};
    for (;;) {
      if (++stage == plan.fluid.size)
        pool.dissolve(scratch, times.servers, plan.small_jobs, plan.rest), times.arrange();
      if (stage == plan.extent.size) return false;
      set_limits(plan);
      if (length > 0 && earliest(plan, scratch) <= latest) return true;
    }
  }

  GPUQ_INLINE bool serve(const Plan& plan, const Random& random, double* scratch) {
    if (is_coarse(plan)) return serve_large_job(plan, random, scratch);
    const double customers = plan.poisson ? (length - now) * jobs / plan.mean_gap : length - draw;
    if (kBatch == 1 || customers > kBatch * 3 / 4) return serve_customers<kBatch>(plan, random, scratch);
    if (customers > kVectorWidth) return serve_customers<(kBatch + 1) / 2>(plan, random, scratch);
    return serve_customers<kVectorWidth>(plan, random, scratch);
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* scratch, Outcome& outcome) {
    if (draw == 0) begin_stage(plan, scratch);
    if (serve(plan, random, scratch)) return false;
    end_stage(plan, scratch);
    if (next_stage(plan, scratch)) return false;
    const bool is_late = scratch[0] > level + ahead;
    double mixture = 0;
    for (int j = 0; is_late && j < plan.first_density.size; ++j)
      mixture += exponential(log_densities(plan, scratch)[j]);
    outcome = {plan.unaided + (is_late ? 1 / mixture : 0), 0, steps + 1};
    return true;
  }
};
