// Many biased draws from one row of a sampler. An index of the row finds most cells at once, where a search would take
// several steps. The numbers are those of Sampler::bias.
#pragma once
#include "sampler.h"

struct CellIndex {
  static constexpr int kSlots = 256, kWords = kSlots / 4;
  const Sampler& sampler;
  int choice;
  i64 row;
  double* memory;  // kWords for the first cell of each slot, then each cell's ratio

  GPUQ_INLINE int cells() const { return (int)sampler.cells[choice]; }
  GPUQ_INLINE const double* sums() const {
    return &sampler.cumulative[sampler.first_row[choice] + row * (cells() + 1)];
  }
  GPUQ_INLINE const double* edges() const { return &sampler.edges[sampler.first_edge[choice]]; }

  GPUQ_INLINE void build() const {
    const double *sum = sums(), *edge = edges();
    const int count = cells();
    for (int cell = 0; cell < count; ++cell)
      memory[kWords + cell] = (edge[cell + 1] - edge[cell]) / greater(sum[cell + 1] - sum[cell], 1e-300);
    for (int cell = 0, slot = 0; cell < count; ++cell)
      for (const int end = (int)round_up(sum[cell + 1] * kSlots); slot < end; ++slot)
        ((unsigned short*)memory)[slot] = (unsigned short)cell;
  }

  // Turns uniforms into those of the proposal, and gives their cells.
  GPUQ_INLINE void bias_all(bool built, double* GPUQ_RESTRICT u, int count, int* GPUQ_RESTRICT found) const {
    if (!built) {
      for (int i = 0; i < count; ++i) {
        const Biased draw = sampler.bias(choice, row, u[i]);
        u[i] = draw.uniform, found[i] = draw.cell;
      }
      return;
    }
    const double *sum = sums(), *edge = edges(), *ratio = memory + kWords;
    const unsigned short* first = (const unsigned short*)memory;
    for (int i = 0; i < count; ++i) {
      const double v = u[i];
      u64 cell = first[(i64)(v * kSlots)];
      cell += sum[cell + 1] <= v;
      while (__builtin_expect(sum[cell + 1] <= v, 0)) ++cell;
      u[i] = edge[cell] + (v - sum[cell]) * ratio[cell], found[i] = (int)cell;
    }
  }
};
