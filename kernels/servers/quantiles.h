// Many draws from one law: in vectors on the host, and one by one on the GPU.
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

// -ln u, to 12 digits: a few times quicker than a table. With u = 2^k m and m within a factor of sqrt 2 of 1,
// ln m = 2 artanh((m - 1) / (m + 1)).
GPUQ_INLINE double unit_exponential(double u) {
  const u64 raised = (u64)bits_of(u) + (0x3FF0000000000000ull - 0x3FE6A09E667F3BCDull);  // less the bits of sqrt(1/2)
  const double k = real_from(0x4330000000000000ull | raised >> 52) - (0x1p52 + 1023);
  const double m = real_from((raised & 0xFFFFFFFFFFFFFull) + 0x3FE6A09E667F3BCDull), z = (m - 1) / (m + 1);
  const double s = z * z, s2 = s * s;
  const double series =
      (2 + s * (2. / 3)) + s2 * (2. / 5 + s * (2. / 7)) + s2 * s2 * ((2. / 9 + s * (2. / 11)) + s2 * (2. / 13));
  return k * -0.6931471805599453 - z * series;
}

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
