// Many biased draws from one row of a sampler. The numbers are those of Sampler::bias, for u times the row's total.
#pragma once
#include "vectors.h"

constexpr double kRareCells = 1. / 128;  // the share of a row whose draws are searched for one by one

#if defined(__CUDACC__) || !(defined(__SSE2__) || defined(__aarch64__))
template <int kCount>
GPUQ_INLINE void bound_cells(const double* sums, int cells, const double* targets, int* found) {
  for (int i = 0; i < kCount; ++i) found[i] = search(sums, cells, targets[i]);
}
#else
// No target lies in a later cell than this, and most lie in it: all but near ties, and those among the rare cells.
// The sums are compared by their leading 32 bits, with many targets at once.
template <int kCount>
GPUQ_INLINE void bound_cells(const double* sums, int cells, const double* targets, int* found) {
  typedef int Ints __attribute__((vector_size(8 * kRegisterWidth)));
  constexpr int kVectors = kCount / (2 * kRegisterWidth), kAtOnce = kVectors < 4 ? kVectors : 4;
  Ints leading[kVectors];
  for (int i = 0; i < kCount; ++i) ((int*)leading)[i] = (int)(bits_of(targets[i]) >> 32);
  const int rare = search(sums, cells, kRareCells * sums[cells]);
  for (int first = 0; first < kVectors; first += kAtOnce) {
    Ints above[kAtOnce] = {};  // minus the number of sums
    for (int cell = rare + 1; cell < cells; ++cell) {
      GPUQ_UNROLL
      for (int k = 0; k < kAtOnce; ++k) above[k] += ((const int*)sums)[2 * cell + 1] > leading[first + k];
    }
    GPUQ_UNROLL
    for (int k = 0; k < kAtOnce; ++k) ((Ints*)found)[first + k] = cells - 1 + above[k];
  }
}
#endif

// Turns uniforms into those of the proposal, and gives their cells.
template <int kCount>
GPUQ_INLINE void bias_all(const double* sums, const double* edges, int cells, double* GPUQ_RESTRICT u,
                          int* GPUQ_RESTRICT found) {
  for (int i = 0; i < kCount; ++i) u[i] *= sums[cells];
  bound_cells<kCount>(sums, cells, u, found);
  for (int i = 0; i < kCount; ++i) {
    i64 cell = found[i];
    if (__builtin_expect(sums[cell] > u[i], 0)) cell = search(sums, (int)cell, u[i]);
    found[i] = (int)cell;
    u[i] = edges[cell] + (u[i] - sums[cell]) * ((edges[cell + 1] - edges[cell]) / (sums[cell + 1] - sums[cell]));
  }
}
