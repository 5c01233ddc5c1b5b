// Many quantiles of one law: in vectors on the host, and one by one on the GPU.
#pragma once
#include "table.h"

#if !defined(__CUDACC__) && defined(__AVX2__) && !defined(__AVX512F__)
#define GPUQ_FIRSTS 0, 4, 2, 6
#define GPUQ_SECONDS 1, 5, 3, 7
GPUQ_INLINE Reals two_pairs(const double* low, const double* high) {
  typedef double Two __attribute__((vector_size(16), aligned(8)));
  Reals both;
  __asm__("vmovupd %1, %x0\n\tvinsertf128 $1, %2, %0, %0"
          : "=&x"(both)
          : "m"(*(const Two*)low), "m"(*(const Two*)high));
  return both;
}
#endif

template <int kCount>
GPUQ_INLINE void quantiles_into(const Table& quantile, const double* u, double* values) {
#if defined(__CUDACC__)
  for (int i = 0; i < kCount; ++i) values[i] = quantile(u[i]);
#elif defined(GPUQ_FIRSTS)
  // Shuffles across the halves of a register are slow here, so the loads put the halves in place.
  const double* rows[kCount];
  const i64 *quick = quantile.shortcuts.data(), first = quantile.first_bucket, last = quantile.buckets.size / 2 - 1;
  const double* first_row = quantile.rows.data();
  for (int i = 0; i < kCount; ++i)
    rows[i] = quantile.row(quick, first_row, clamp((bits_of(u[i]) >> 48) - first, 0ll, last), u[i]);
  for (int i = 0; i < kCount; i += 4) {
    Reals columns[8];
    GPUQ_UNROLL
    for (int j = 0; j < 8; j += 2) {
      const Reals even = two_pairs(rows[i] + j, rows[i + 2] + j), odd = two_pairs(rows[i + 1] + j, rows[i + 3] + j);
      columns[j] = GPUQ_INTERLEAVE(even, odd, GPUQ_FIRSTS), columns[j + 1] = GPUQ_INTERLEAVE(even, odd, GPUQ_SECONDS);
    }
    *(LooseReals*)(values + i) = Table::quintic<Reals>(columns, *(const LooseReals*)(u + i));
  }
  if (quantile.ceil_value)
    for (int i = 0; i < kCount; ++i) values[i] = round_up(values[i]);
#else
  quantiles_of<kCount>(quantile, quantile, u, values);
#endif
}
