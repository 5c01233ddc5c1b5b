// Chooses the tilt of each stage from the state. Twin of gpuq/families/servers/steering.py, which derives it.
#pragma once
#include "portable.h"

// Ranges of positive numbers that share their leading bits.
struct Buckets {
  GPUQ_FIELDS_Buckets;

  GPUQ_INLINE int operator()(double x) const { return (int)clamp((bits_of(x) >> shift) - first, 0ll, count - 1); }
};

// When the servers fall free: some are listed, and the others share one time.
struct Outlook {
  const double* free;
  int listed, others;
  double shared, earliest;

  // Adds up a function of the time that each has left before a deadline.
  template <class Term>
  GPUQ_INLINE double sum(double deadline, Term term) const {
    double total = others * term(deadline - shared);
    for (int i = 0; i < listed; ++i) total += term(deadline - free[i]);
    return total;
  }
};

struct Choice {
  int tilt, gap_tilt, row;
};

struct Steering {
  GPUQ_FIELDS_Steering;

  GPUQ_INLINE int row(int tilt, double left) const { return tilt * (int)times.count + times(left); }

  // The customers that a tilt needs: the mean number of jobs that the servers start by the deadline, and a margin.
  GPUQ_INLINE double needed(const Outlook& servers, int tilt, double deadline) const {
    const double* of_tilt = &lines[2 * tilt * times.count];
    const auto starts = [&](double left) {
      const double* line = of_tilt + 2 * times(left);
      return left >= 0 ? line[0] + line[1] * left : 0;
    };
    return servers.sum(deadline, starts) + margin[tilt];
  }

  // The least tilt that is enough, by steps from the last one.
  template <class Test>
  GPUQ_INLINE int least(int tilt, Test is_enough) const {
    const bool falls = is_enough(tilt);
    const int step = falls ? -1 : 1, end = falls ? 0 : (int)margin.size - 1;
    while (tilt != end && is_enough(tilt + step) == falls) tilt += step;
    return tilt + (!falls && tilt != end);
  }

  // The customer comes after a time `ahead`, and the stage's jobs start by `latest`.
  GPUQ_INLINE Choice timed(Choice last, const Outlook& servers, double level, double ahead, double latest) const {
    const double deadline = level + ahead;
    const int tilt =
        least(last.tilt, [&](int trial) { return needed(servers, trial, deadline) <= ahead * rate[trial]; });
    return {tilt, 0, row(tilt, deadline - (servers.earliest + latest) / 2)};
  }

  // So many `customers` are ahead, and the stage holds those `coming`.
  GPUQ_INLINE Choice counted(Choice last, const Outlook& servers, double level, double customers, double coming) const {
    const double guess = level + customers * gap[last.gap_tilt], root = square_root(customers);
    const double width = root * gap_spread[last.gap_tilt];
    const auto is_free = [](double left) { return left >= 0; };
    const auto cauchy = [&](double left) { return width / (left * left + width * width + 1e-300); };
    const double open = servers.sum(guess, is_free), density = servers.sum(guess, cauchy) / 3.141592653589793;
    const auto gap_tilt_for = [&](int tilt, double busy) {
      return gap_tilts(rise[row(tilt, guess - servers.earliest)] * busy + gains[tilt] * density);
    };
    const auto deadline = [&](int tilt) { return level + customers * gap[gap_tilt_for(tilt, open)]; };
    const int tilt = least(last.tilt, [&](int trial) { return needed(servers, trial, deadline(trial)) <= customers; });
    const int gap_tilt = gap_tilt_for(tilt, open - greater(servers.sum(0, is_free) - (coming + 1) / 2, 0.0));
    const double left = deadline(tilt) - servers.earliest, early = left - earliness * root * gap_spread[gap_tilt];
    return {tilt, gap_tilt, row(tilt, greater(early, left / 2) * (1 - (coming - 1) / (2 * customers)))};
  }
};
