// Many quantiles of one law: in vectors on the host, and one by one on the GPU.
#pragma once
#include "table.h"

template <int kCount>
GPUQ_INLINE void quantiles_into(const Table& quantile, const double* u, double* values) {
#ifdef __CUDACC__
  for (int i = 0; i < kCount; ++i) values[i] = quantile(u[i]);
#else
  quantiles_of<kCount>(quantile, quantile, u, values);
#endif
}
