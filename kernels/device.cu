// The CUDA launcher: one lane per thread. Compiled once per kernel, with GPUQ_KERNEL naming it, and once without.
// With GPUQ_WARP, the lanes of a warp share each replication.
#include "blocks.h"
#include "philox.h"

#ifdef GPUQ_KERNEL
#include "lane.h"

// Four groups of 128 lanes to a multiprocessor leave each lane 128 registers.
extern "C" __global__ void __launch_bounds__(128, 4)
    run_lanes(const Block* blocks, const Job* __restrict__ job, double* memory, u64* counters, Outcome* outcomes) {
  run_lane<GPUQ_KERNEL>(blocks, *job, memory, counters, outcomes);
}
#else
extern "C" __global__ void philox_block(u32* words) { philox_in_place(words); }

// The grid is rounded up, and so is the list, with empty blocks.
extern "C" __global__ void sum_blocks(const Block* __restrict__ blocks, Outcome* outcomes, Sums* sums) {
  const u64 index = blockIdx.x * (u64)blockDim.x + threadIdx.x;
  if (blocks[index].count) sums[index] = sum_block(blocks[index], outcomes);
}
#endif
