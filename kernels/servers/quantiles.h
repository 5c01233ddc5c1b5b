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
  // Most rows follow from the leading bits. The others are listed and then looked up, so that few branches fail.
  alignas(64) u64 rows[kCount];  // addresses
  const u64 base = (u64)quantile.rows.data() - 64 * quantile.first_bucket;
  const double low = quantile.direct_low, high = quantile.direct_high;
  constexpr int kMasked = kCount < 64 ? kCount : 64;
  for (int first = 0; first < kCount; first += kMasked) {
    u64 indirect = 0;
    GPUQ_UNROLL
    for (int i = 0; i < kMasked; i += 4) {
      const Reals x = *(const LooseReals*)(u + first + i);
      *(Words*)(rows + first + i) = base + (word_from(x) >> 48 << 6);
      indirect |= (u64)__builtin_ia32_movmskpd256((Reals)((x < low) | (x >= high))) << i;
    }
    for (; indirect; indirect &= indirect - 1) {
      const int i = first + __builtin_ctzll(indirect);
      rows[i] = (u64)quantile.row(quantile.shortcuts.data(), quantile.rows.data(), quantile.bucket(u[i]), u[i]);
    }
  }
  for (int i = 0; i < kCount; i += 4) {
    Reals columns[8];
    transpose((const double* const*)rows + i, columns);
    *(LooseReals*)(values + i) = Table::quintic<Reals>(columns, *(const LooseReals*)(u + i));
  }
  if (quantile.ceil_value)
    for (int i = 0; i < kCount; ++i) values[i] = round_up(values[i]);
#else
  quantiles_of<kCount>(quantile, quantile, u, values);
#endif
}
