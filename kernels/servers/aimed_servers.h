// The delay of one customer, with those ahead drawn from a mixture of proposals. Twin of families/servers/aimed.py.
//
// The customers ahead come in stages. Within a stage a proposal gives each cell of a law its own chance, so the counts
// of the cells give the path's density under every proposal, and the weight is 1 / (their mixture).
//
// With Poisson arrivals a stage holds the jobs that start within a span of time, so a path that has built a long wait
// hurries on, and ends once the level is sure to be passed. Otherwise it holds a number of customers.
#pragma once
#include "philox.h"
#include "servers/cell_index.h"
#include "servers/pool.h"
#include "servers/quantiles.h"

struct AimedServersPlan {
  GPUQ_FIELDS_AimedServersPlan;
};

struct AimedServersKernel {
  typedef AimedServersPlan Plan;
  static constexpr int kBatch = kVectorWidth > 1 ? 64 : 1;
  static constexpr int kService = 0, kGaps = 1;  // the sampler's choices
  Draws draws;
  Pool pool;
  double now, steps;
  double ahead;           // with Poisson arrivals, the time until the customer comes, as the stage began
  double length, latest;  // the stage ends after so much time or so many customers, or if none can start by then
  u64 draw;               // within the stage
  int proposal, stage;

  // The scratch memory holds the free times, then these, then a CellIndex for each law.
  static GPUQ_INLINE double* log_densities(const Plan& plan, double* scratch) { return scratch + plan.free_words; }
  static GPUQ_INLINE double* counts(const Plan& plan, double* scratch) {
    return scratch + plan.free_words + plan.first_density.size;
  }
  static GPUQ_INLINE int cells(const Plan& plan) { return (int)(plan.sampler.cells[0] + plan.sampler.cells[1]); }
  GPUQ_INLINE i64 row(const Plan& plan) const { return proposal * plan.extent.size + stage; }

  GPUQ_INLINE void start(const Plan& plan, const Random& random, double* scratch) {
    proposal = search(plan.cumulative_share.data(), (int)plan.first_density.size, random.pair(0, 0).first);
    FreeTimes{scratch, (int)plan.servers}.empty();
    for (int j = 0; j < plan.first_density.size; ++j) log_densities(plan, scratch)[j] = plan.first_density[j];
    for (int cell = 0; cell < cells(plan); ++cell) counts(plan, scratch)[cell] = 0;
    pool = {0, 0};
    now = steps = 0, draw = 0, stage = 0, ahead = plan.first_ahead;
    set_limits(plan);
  }

  GPUQ_INLINE void set_limits(const Plan& plan) {
    latest = plan.poisson ? ahead - plan.extent[stage] : kNever;
    length = plan.poisson ? lesser(latest, ahead) : plan.extent[stage];
  }

  // Values of the first `count` uniforms, and their cells.
  template <int kCount>
  GPUQ_INLINE void draw_values(const Plan& plan, double* scratch, int choice, double* u, int count, double* values,
                               int* found) {
    double* memory = counts(plan, scratch) + cells(plan) + choice * (CellIndex::kWords + plan.sampler.cells[kService]);
    const CellIndex index = {plan.sampler, choice, row(plan), memory};
    if (kCount > kVectorWidth && draw == 0) index.build();
    index.bias_all(kCount > kVectorWidth, u, count, found);
    quantiles_into<kCount>(plan.sampler.quantile(choice), u, values);
  }

  // The next kCount customers, or those that the stage has left. Returns whether it goes on.
  template <int kCount>
  GPUQ_INLINE bool serve_customers(const Plan& plan, const Random& random, double* scratch) {
    alignas(64) double u[kCount], v[kCount], arrivals[kCount], sizes[kCount];
    int found[kCount], count = 0;
    random.block<kCount>(1 + stage, draw, u, v);
    double time = now, *seen = counts(plan, scratch);
    if (plan.poisson) {
      exponentials_into<kCount>(plan.gap[row(plan)], u, arrivals);
      const double end = length;
      for (int i = 0; i < kCount; ++i) arrivals[i] = time += arrivals[i], count += time < end;
      time = lesser(time, end);
    } else {
      count = (int)lesser(length - draw, (double)kCount);
      draw_values<kCount>(plan, scratch, kGaps, u, count, sizes, found);
      double* seen_gaps = seen + plan.sampler.cells[kService];
      for (int i = 0; i < count; ++i) arrivals[i] = time, time += sizes[i], seen_gaps[found[i]] += 1;
    }
    draw_values<kCount>(plan, scratch, kService, v, count, sizes, found);
    count = FreeTimes{scratch, (int)plan.servers}.serve(arrivals, sizes, count, latest, u);
    for (int i = 0; i < count; ++i) seen[found[i]] += 1;
    steps += count, draw += count;
    const bool passed = scratch[0] > latest;
    now = passed ? arrivals[count - 1] : time;
    return !passed && (plan.poisson ? time : draw) < length;
  }

  // In a coarse stage: the fluid up to the next large job or lump, and then that. Returns whether the stage goes on.
  GPUQ_INLINE bool serve_large_job(const Plan& plan, const Random& random, double* scratch) {
    if (draw == 0) draws.open(1 + stage);
    const Pair u = draws.pair(random, draw++);
    const double next = lesser(now + unit_exponential(u.first) * plan.gap[row(plan)], length);
    pool.flow(scratch, (int)plan.servers, now, next - now, plan.fluid[stage]);
    now = next, steps += 1;
    if (next == length) return false;
    const Biased job = plan.sampler.bias(kService, row(plan), u.second);
    counts(plan, scratch)[job.cell] += 1;
    if (job.cell == plan.sampler.cells[kService] - 1)
      pool.pour(scratch, (int)plan.servers, plan.lump[stage]);
    else
      pool.take(scratch, plan.sampler.value(kService, job.uniform));
    return pool.earliest(scratch, (int)plan.servers) <= latest;
  }

  GPUQ_INLINE void end_stage(const Plan& plan, double* scratch) {
    const int proposals = (int)plan.first_density.size, all_cells = cells(plan);
    double *GPUQ_RESTRICT seen = counts(plan, scratch), *GPUQ_RESTRICT density = log_densities(plan, scratch);
    if (plan.poisson || stage < plan.fluid.size) seen[all_cells - 1] = now;
    const double* ratios = &plan.log_ratio[(i64)stage * all_cells * proposals];
    for (int cell = 0; cell < all_cells; ++cell, ratios += proposals) {
      const double count = seen[cell];
      if (count == 0) continue;
      for (int j = 0; j < proposals; ++j) density[j] += count * ratios[j];
      seen[cell] = 0;
    }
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
      const double earliest = stage < plan.fluid.size ? pool.earliest(scratch, times.servers) : scratch[0];
      if (length > 0 && earliest <= latest) return true;
    }
  }

  GPUQ_INLINE bool serve(const Plan& plan, const Random& random, double* scratch) {
    if (stage < plan.fluid.size) return serve_large_job(plan, random, scratch);
    const double customers = plan.poisson ? length / plan.gap[row(plan)] : length;
    if (kBatch > kVectorWidth && customers < kBatch / 2) return serve_customers<kVectorWidth>(plan, random, scratch);
    return serve_customers<kBatch>(plan, random, scratch);
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double* scratch, Outcome& outcome) {
    if (serve(plan, random, scratch)) return false;
    end_stage(plan, scratch);
    if (next_stage(plan, scratch)) return false;
    const double room = plan.level + ahead - scratch[0];
    const double chance = plan.own_service.size ? plan.own_service[0](room) - plan.unaided : room < 0;
    double mixture = 0;
    for (int j = 0; chance != 0 && j < plan.first_density.size; ++j)
      mixture += exponential(log_densities(plan, scratch)[j]);
    outcome = {plan.unaided + (chance != 0 ? chance / mixture : 0), 0, steps + 1};
    return true;
  }
};
