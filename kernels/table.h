// A piecewise quintic found by the exponent and top four mantissa bits of its argument: relative accuracy at any
// depth, with no pow or log. Twin of gpuq/tables/piecewise.py.
#pragma once
#include "vectors.h"

struct Table {
  GPUQ_FIELDS_Table;

  GPUQ_INLINE i64 bucket(double x) const {
    return clamp((bits_of(x) >> 48) - first_bucket, 0ll, (buckets.size >> 1) - 1);
  }

  GPUQ_OUTLINE const double* searched_row(i64 in_bucket, double x) const {
    const i64* span = &buckets[2 * in_bucket];
    return &rows[8 * (span[0] + search(&edges[span[0]], (int)(span[1] - span[0]) + 1, x))];
  }

  // `quick` and `first_row` are this table's own; a caller in a loop holds them in registers.
  GPUQ_INLINE const double* row(const i64* quick, const double* first_row, i64 in_bucket, double x) const {
    quick = (const i64*)__builtin_assume_aligned(quick + 2 * in_bucket, 16);
    if (__builtin_expect(quick[0] < 0, 0)) return searched_row(in_bucket, x);
    return first_row + 8 * (quick[0] + (x >= from_bits(quick[1])));
  }

  template <class Real>
  static GPUQ_INLINE Real quintic(const Real* row, Real x) {
    const Real t = (row[0] - x) * row[1], square = t * t;
    const Real upper = multiply_add(square, multiply_add(row[7], t, row[6]), multiply_add(row[5], t, row[4]));
    return multiply_add(square, upper, multiply_add(row[3], t, row[2]));
  }

  // A GPU loads an aligned row in half as many turns.
  GPUQ_INLINE double unrounded(double x) const {
    return quintic((const double*)__builtin_assume_aligned(row(shortcuts.data(), rows.data(), bucket(x), x), 16), x);
  }

  GPUQ_INLINE double operator()(double x) const {
    const double value = unrounded(floor_argument ? round_down(x) : x);
    return ceil_value ? round_up(value) : value;
  }
};

#ifndef __CUDACC__
// Quantiles of kCount uniforms: from one table at even positions and another at odd ones.
template <int kCount = kVectorWidth>
GPUQ_OUTLINE void quantiles_of(const Table& even, const Table& odd, const double* __restrict__ u,
                               double* __restrict__ values) {
  alignas(64) u64 rows[kCount];  // addresses
  const u64 bases[2] = {(u64)even.rows.data() - 64 * even.first_bucket, (u64)odd.rows.data() - 64 * odd.first_bucket};
  Words indirect = {};  // a bit for each table
  for (int start = 0; start < kCount; start += kRegisterWidth) {
    const Words none = {}, side = counting_from(kRegisterWidth > 1 ? 0 : start) & 1;
    const auto either = [side](auto of_even, auto of_odd) { return side != 0 ? of_odd : of_even; };
    const Reals x = *(const LooseReals*)(u + start), zero = {};
    *(Words*)(rows + start) = either(none + bases[0], none + bases[1]) + (word_from(x) >> 48 << 6);
    indirect |= x < either(zero + even.direct_low, zero + odd.direct_low) ? side + 1 : none;
    indirect |= x >= either(zero + even.direct_high, zero + odd.direct_high) ? side + 1 : none;
  }
  for (u64 sides = any_bits(indirect); sides; sides &= sides - 1) {
    const Table& table = sides & 1 ? even : odd;
    const i64 *quick = table.shortcuts.data(), first = table.first_bucket, last = table.buckets.size / 2 - 1;
    const double* first_row = table.rows.data();
    for (int i = !(sides & 1); i < kCount; i += 2)
      rows[i] = (u64)table.row(quick, first_row, clamp((bits_of(u[i]) >> 48) - first, 0ll, last), u[i]);
  }
  GPUQ_ROLLED
  for (int start = 0; start < kCount; start += kRegisterWidth) {
    Reals columns[8];
    transpose((const double* const*)rows + start, columns);
    *(LooseReals*)(values + start) = Table::quintic<Reals>(columns, *(const LooseReals*)(u + start));
  }
  const i64 whole[2] = {even.ceil_value, odd.ceil_value};
  if (!(whole[0] | whole[1])) return;
  GPUQ_SIMD
  for (i64 i = 0; i < kCount; ++i) values[i] = (i & 1 ? whole[1] : whole[0]) ? round_up(values[i]) : values[i];
}
#endif
