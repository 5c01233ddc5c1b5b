// Many draws from one law: in vectors on the host, and one by one on the GPU.
#pragma once
#include "table.h"

template <int kCount>
GPUQ_INLINE void exponentials_into(double mean, const double* u, double* values) {
  GPUQ_SIMD
  for (int i = 0; i < kCount; ++i) values[i] = unit_exponential(u[i]) * mean;
}

template <int kCount>
GPUQ_INLINE void quantiles_into(const Table& quantile, const double* u, double* values) {
#if defined(__CUDACC__)
  for (int i = 0; i < kCount; ++i) values[i] = quantile(u[i]);
#elif defined(GPUQ_FIRSTS)
  const double* rows[kCount];
  const i64 *quick = quantile.shortcuts.data(), first = quantile.first_bucket, last = quantile.buckets.size / 2 - 1;
  const double* first_row = quantile.rows.data();
  for (int i = 0; i < kCount; ++i)
    rows[i] = quantile.row(quick, first_row, clamp((bits_of(u[i]) >> 48) - first, 0ll, last), u[i]);
  for (int i = 0; i < kCount; i += 4) {
    Reals columns[8];
    transpose(rows + i, columns);
    *(LooseReals*)(values + i) = Table::quintic<Reals>(columns, *(const LooseReals*)(u + i));
  }
  if (quantile.ceil_value)
    for (int i = 0; i < kCount; ++i) values[i] = round_up(values[i]);
#else
  quantiles_of<kCount>(quantile, quantile, u, values);
#endif
}
