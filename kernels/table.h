// A piecewise quintic found by the exponent and top four mantissa bits of its argument: relative accuracy at any
// depth, with no pow or log. Twin of gpuq/tables/piecewise.py.
#pragma once
#include "vectors.h"

struct Table {
  i64 floor_argument;
  i64 ceil_value;
  i64 first_bucket;
  Span<i64> buckets;    // first and last piece of each
  Span<i64> shortcuts;  // for a bucket of one or two pieces, the first and the bits of the edge between; else -1
  Span<double> edges;
  Span<double> rows;  // right end, 1 / width, six coefficients

  GPUQ_INLINE i64 bucket(double x) const {
    return clamp((bits_of(x) >> 48) - first_bucket, 0ll, (buckets.size >> 1) - 1);
  }

  GPUQ_OUTLINE const double* searched_row(i64 in_bucket, double x) const {
    const i64* span = &buckets[2 * in_bucket];
    return &rows[8 * (span[0] + search(&edges[span[0]], (int)(span[1] - span[0]) + 1, x))];
  }

  // `quick` and `first_row` are this table's own; a caller in a loop holds them in registers.
  GPUQ_INLINE const double* row(const i64* quick, const double* first_row, i64 in_bucket, double x) const {
    quick += 2 * in_bucket;
    if (__builtin_expect(quick[0] < 0, 0)) return searched_row(in_bucket, x);
    return first_row + 8 * (quick[0] + (x >= from_bits(quick[1])));
  }

  template <class Real>
  static GPUQ_INLINE Real quintic(const Real* row, Real x) {
    const Real t = (row[0] - x) * row[1], square = t * t;
    return (row[2] + row[3] * t) + square * ((row[4] + row[5] * t) + square * (row[6] + row[7] * t));
  }

  GPUQ_INLINE double operator()(double x) const {
    if (floor_argument) x = round_down(x);
    const double value = quintic(row(shortcuts.data(), rows.data(), bucket(x), x), x);
    return ceil_value ? round_up(value) : value;
  }
};

// Quantiles of a vector of uniforms: from one table at even positions and another at odd ones.
static GPUQ_OUTLINE void quantiles_of(const Table& even, const Table& odd, const double* __restrict__ u,
                                      double* __restrict__ values) {
  const i64* quick[2] = {even.shortcuts.data(), odd.shortcuts.data()};
  const double* first_row[2] = {even.rows.data(), odd.rows.data()};
  const i64 first[2] = {even.first_bucket, odd.first_bucket}, last[2] = {even.buckets.size, odd.buckets.size};
  i64 bucket[kVectorWidth];
  GPUQ_SIMD
  for (i64 i = 0; i < kVectorWidth; ++i)
    bucket[i] = clamp((bits_of(u[i]) >> 48) - (i & 1 ? first[1] : first[0]), 0ll, (i & 1 ? last[1] : last[0]) / 2 - 1);
  GPUQ_ROLLED
  for (int start = 0; start < kVectorWidth; start += kRegisterWidth) {
    const double* rows[kRegisterWidth];
    GPUQ_UNROLL
    for (int i = 0; i < kRegisterWidth; ++i) {
      const int side = (kRegisterWidth > 1 ? i : start) & 1;
      rows[i] = (side ? odd : even).row(quick[side], first_row[side], bucket[start + i], u[start + i]);
    }
    Reals columns[8];
    transpose(rows, columns);
    *(LooseReals*)(values + start) = Table::quintic<Reals>(columns, *(const LooseReals*)(u + start));
  }
  const i64 whole[2] = {even.ceil_value, odd.ceil_value};
  if (!(whole[0] | whole[1])) return;
  GPUQ_SIMD
  for (i64 i = 0; i < kVectorWidth; ++i) values[i] = (i & 1 ? whole[1] : whole[0]) ? round_up(values[i]) : values[i];
}
