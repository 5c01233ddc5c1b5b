// The busy period of an M/G/1 queue, by the ballot theorem. Twin of gpuq/families/fluid/ballot_kernel.py.
//
// With S the sum of n jobs and m = rate * S, P(it serves n jobs, and lasts over x) = E[exp(-m) m^(n - 1) / n!; S > x].
#pragma once
#include "sum/sum.h"

struct BallotPlan {
  GPUQ_FIELDS_BallotPlan;
};

struct BallotKernel {
  typedef BallotPlan Plan;
  SumKernel jobs;

  GPUQ_INLINE void start(const Plan& plan, const Random& random, double* scratch) {
    jobs.start(plan.jobs, random, scratch);
    jobs.decided_above = 1e300;
  }

  // exp(-m) m^(n - 1) / n!, over Poisson's chance of n at the mean n. The power is by squaring.
  GPUQ_INLINE double closing(const Plan& plan, double total) const {
    const double mean = greater(plan.rate * total, 1e-100), ratio = lesser(mean / jobs.count, 700.0);
    double base = ratio * exponential(1 - ratio), power = 1;
    GPUQ_ROLLED
    for (i64 left = jobs.count; left > 0; left >>= 1) power *= left & 1 ? base : 1, base *= base;
    return power / mean;
  }

  // Its integral over the largest job: one draw in each piece.
  GPUQ_INLINE double over_largest(const Plan& plan, const Random& random) const {
    const Table &survival = plan.jobs.survival, &quantile = plan.jobs.sampler.quantiles[0];
    const double low = plan.jobs.strata.band_low[jobs.stratum];
    double high = lesser(jobs.least, survival(plan.jobs.level - jobs.total));
    if (!(high > low)) return 0;
    const double shortest = quantile(high), longest = quantile(low);
    const double centre = clamp(jobs.count / plan.rate - jobs.total, shortest, longest);
    const double reach = plan.reach * square_root((double)jobs.count) / plan.rate;
    const double first = greater(centre - reach, shortest);
    const double width = (lesser(centre + reach, longest) - first) / plan.pieces, v = random.pair(1, 0).first;
    double sum = 0;
    GPUQ_ROLLED
    for (i64 piece = 1; piece <= plan.pieces; ++piece) {
      const double next = piece < plan.pieces ? clamp(survival(first + piece * width), low, high) : low;
      sum += (high - next) * closing(plan, jobs.total + quantile(next + (piece & 1 ? v : 1 - v) * (high - next)));
      high = next;
    }
    return sum;
  }

  GPUQ_INLINE bool step(const Plan& plan, const Random& random, double*, Outcome& outcome) {
    const i64 ranked = plan.jobs.strata.ranked[jobs.stratum], wanted = jobs.count - ranked - jobs.drawn;
    if (wanted > 0) {
      jobs.add_terms(plan.jobs, random, (int)lesser(wanted, 2ll * kVectorWidth));
      return false;
    }
    const double count = (double)jobs.count;
    const double peak = jobs.count < plan.first_peaks.size
                            ? plan.first_peaks[jobs.count]
                            : exponential(-1 / (12 * count)) / square_root(6.283185307179586 * count);
    const double chance =
        ranked ? count * over_largest(plan, random) : (jobs.total > plan.jobs.level) * closing(plan, jobs.total);
    outcome = {jobs.weight * peak * chance, 0, 1.0 + jobs.drawn};
    return true;
  }
};
