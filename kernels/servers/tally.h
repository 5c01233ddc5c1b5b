// How often each cell was drawn in a stage, and the log densities that follow from that.
#pragma once
#include "vectors.h"

struct Tally {
  double* counts;  // by cell, and then room for a list of those that are not 0
  int cells, listed;

  GPUQ_INLINE int* list() const { return (int*)(counts + cells); }

  GPUQ_INLINE void close() {
    const Tally self = *this;  // in registers
    int count = 0;
    for (int cell = 0; cell < self.cells; ++cell) self.list()[count] = cell, count += bits_of(self.counts[cell]) != 0;
    listed = count;
  }

  // The counts of the cells from `first` to before `end`, times their ratios.
  GPUQ_INLINE double weighted(const double* ratios, int first, int end) const {
    double total = 0;
    for (int i = 0; i < listed && list()[i] < end; ++i)
      if (list()[i] >= first) total += counts[list()[i]] * ratios[list()[i] - first];
    return total;
  }

  // The ratios are by cell and proposal. It may read a few past their end.
  GPUQ_INLINE void add_to(double* densities, const double* ratios, int proposals) const {
    constexpr int kAtOnce = 2 * kRegisterWidth;
    for (int first = 0; first < proposals; first += kAtOnce) {
      Reals sums[2] = {};
      for (int i = 0; i < listed; ++i) {
        const LooseReals* row = (const LooseReals*)(ratios + list()[i] * proposals + first);
        sums[0] += counts[list()[i]] * row[0], sums[1] += counts[list()[i]] * row[1];
      }
      for (int j = 0; j < lesser(kAtOnce, proposals - first); ++j) densities[first + j] += ((const double*)sums)[j];
    }
  }

  GPUQ_INLINE void clear() const {
    for (int cell = 0; cell < cells; ++cell) counts[cell] = 0;
  }
};
