// A piecewise quintic found by the exponent and top four mantissa bits of its argument: relative accuracy at any
// depth, with no pow or log. Twin of gpuq/tables/piecewise.py.
#pragma once
#include "portable.h"

struct Table {
  i64 floor_argument;
  i64 ceil_value;
  i64 first_bucket;
  Span<i64> buckets;  // first and last piece of each
  Span<double> edges;
  Span<double> rows;  // right end, 1 / width, six coefficients

  GPUQ_INLINE double operator()(double x) const {
    if (floor_argument) x = round_down(x);
    const i64* span = &buckets[2 * clamp((bits_of(x) >> 48) - first_bucket, 0ll, (buckets.size >> 1) - 1)];
    i64 piece = span[0];
    if (span[1] > piece) piece += search(&edges[piece], (int)(span[1] - piece) + 1, x);
    const double* row = &rows[8 * piece];
    double t = (row[0] - x) * row[1], square = t * t;
    double value = (row[2] + row[3] * t) + square * ((row[4] + row[5] * t) + square * (row[6] + row[7] * t));
    return ceil_value ? round_up(value) : value;
  }
};
