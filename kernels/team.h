// A team is the lanes that share one replication: a warp, or one lane, as always on the host.
//
// All its lanes take the same branches, except inside `lead` and `share`. They write to their common memory only there,
// or between two calls of `sync` of their own.
#pragma once
#include "vectors.h"

namespace team {

#ifdef GPUQ_WARP
constexpr int kSize = 32;
GPUQ_INLINE int rank() { return afresh(threadIdx.x) % kSize; }
GPUQ_INLINE void sync() { __syncwarp(); }
GPUQ_INLINE u32 vote(bool yes) { return __ballot_sync(~0u, yes); }
GPUQ_INLINE int count(u32 votes) { return __popc(votes); }
GPUQ_INLINE int last(u32 votes) { return 31 - __clz(votes); }

template <class T>
GPUQ_INLINE T from(int lane, T value) {
  return __shfl_sync(~0u, value, lane);
}

// Several lanes may do these to one place at once. `afresh` tells the compiler that it is in global memory.
GPUQ_INLINE void add(double& sum, double amount) { atomicAdd(afresh(&sum), amount); }
GPUQ_INLINE int increment(int& counter) { return atomicAdd(afresh(&counter), 1); }
GPUQ_INLINE i64 exchange(i64& place, i64 value) { return (i64)atomicExch(afresh((u64*)&place), (u64)value); }
#else
constexpr int kSize = 1;
GPUQ_INLINE int rank() { return 0; }
GPUQ_INLINE void sync() {}
GPUQ_INLINE u32 vote(bool yes) { return yes; }
GPUQ_INLINE int count(u32 votes) { return (int)votes; }
GPUQ_INLINE int last(u32) { return 0; }

template <class T>
GPUQ_INLINE T from(int, T value) {
  return value;
}

GPUQ_INLINE void add(double& sum, double amount) { sum += amount; }
GPUQ_INLINE int increment(int& counter) { return counter++; }
GPUQ_INLINE i64 exchange(i64& place, i64 value) {
  const i64 old = place;
  place = value;
  return old;
}
#endif

// Among those of a launch. Each thread of the host has a launch of its own.
#ifdef __CUDACC__
GPUQ_INLINE u32 index() { return (blockIdx.x * blockDim.x + afresh(threadIdx.x)) / kSize; }
#else
GPUQ_INLINE u32 index() { return 0; }
#endif

GPUQ_INLINE bool leads() { return rank() == 0; }
GPUQ_INLINE int count_before(u32 votes) { return count(votes & ((1u << rank()) - 1)); }

template <class Work>
GPUQ_INLINE void lead(Work work) {
  sync();
  if (leads()) work();
  sync();
}

// work(i) for each i below `size`, in any order.
template <class Work>
GPUQ_INLINE void share(int size, Work work) {
  sync();
  GPUQ_SIMD_ON_HOST
  for (int i = rank(); i < size; i += kSize) work(i);
  sync();
}

// Joins the values of the lanes up to this one.
template <class Join>
GPUQ_INLINE double running(double value, Join join) {
  GPUQ_UNROLL
  for (int distance = 1; distance < kSize; distance *= 2) {
    const double earlier = from(rank() - distance, value);
    if (rank() >= distance) value = join(earlier, value);
  }
  return value;
}

GPUQ_INLINE double running_sum(double value) {
  return running(value, [](double a, double b) { return a + b; });
}

GPUQ_INLINE double running_most(double value) {
  return running(value, [](double a, double b) { return greater(a, b); });
}

GPUQ_INLINE double of_last(double value) { return from(kSize - 1, value); }
GPUQ_INLINE double sum(double value) { return of_last(running_sum(value)); }

// `first` for the first lane.
GPUQ_INLINE double of_previous(double value, double first) {
  const double previous = from(rank() - 1, value);
  return leads() ? first : previous;
}

}  // namespace team

// State that a loop works on, and stores afterwards. A lone lane of a GPU has no registers to spare for a copy.
#if defined(__CUDACC__) && !defined(GPUQ_WARP)
template <class T>
using Local = T&;
#else
template <class T>
using Local = T;
#endif
