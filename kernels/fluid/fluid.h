// The kernel for every measure of a fluid queue but overflow. Twin of gpuq/families/fluid/twin/replication.py.
#pragma once
#include "kernel.h"

struct FluidPlan {
  GPUQ_FIELDS_FluidPlan;
  typedef PassageScan Passage;
  static constexpr int kRectanglesPerCell = 3;

  GPUQ_INLINE bool windowed() const { return statistic.windowed; }
  GPUQ_INLINE i64 reach(i64 proposal, double) const { return proposal; }
  GPUQ_INLINE double foreseen(i64 proposal) const { return proposals.late[proposal]; }
  GPUQ_INLINE double divisor(const Passage&, double) const { return 0; }

  GPUQ_INLINE void open(Passage& scan, i64 proposal, double spare_uniform) const {
    scan.open(statistic, proposals.late[proposal], spare_uniform);
  }
};

typedef FluidPathKernel<FluidPlan> FluidKernel;
