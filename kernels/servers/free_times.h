// The recursion of Kiefer and Wolfowitz. Twin of gpuq/families/servers/free_times.py.
//
// The state is the time at which each server falls free. A customer takes the earliest, and puts back the end of its
// own service. The times form a binary heap. Where they fit the host's vector registers they are kept sorted, which is
// also a heap, and a customer costs one maximum and one minimum for each register.
#pragma once
#include "vectors.h"

constexpr int kMostRegisters = 16;
constexpr int kMostSorted = kRegisterWidth > 1 ? kMostRegisters * kRegisterWidth : 0;
constexpr double kNever = 1e300;  // pads the times

// Puts `time` in place of the earliest of `count`.
GPUQ_INLINE void replace_earliest(double* heap, int count, double time) {
  int hole = 0;
  for (int child = 1; child < count; hole = child, child = 2 * child + 1) {
    // No time is negative, so their bits compare as they do, and sooner.
    child += (child + 1 < count) & (bits_of(heap[child + 1]) < bits_of(heap[child]));
    if (heap[child] >= time) break;
    heap[hole] = heap[child];
  }
  heap[hole] = time;
}

// Adds `time` to a heap of `count`.
GPUQ_INLINE void add_time(double* heap, int count, double time) {
  for (; count > 0 && heap[(count - 1) / 2] > time; count = (count - 1) / 2) heap[count] = heap[(count - 1) / 2];
  heap[count] = time;
}

#if !defined(__CUDACC__) && (defined(__SSE2__) || defined(__aarch64__))
#if defined(__AVX512F__)
#define GPUQ_NEXT_PLACES 1, 2, 3, 4, 5, 6, 7, 8
#elif defined(__AVX2__)
#define GPUQ_NEXT_PLACES 1, 2, 3, 4
#else
#define GPUQ_NEXT_PLACES 1, 2
#endif

// Dropping the first of sorted times t and inserting e leaves min(t[i + 1], max(t[i], e)) at place i. Place i is in
// register i % kRegisters, so only the last register needs a shuffle to see its next places.
template <int kRegisters, class Customers>
GPUQ_OUTLINE Customers serve_sorted(double* __restrict__ free, Customers customers) {
  Reals times[kRegisters + 1];
  GPUQ_UNROLL
  for (int k = 0; k < kRegisters; ++k)
    for (int lane = 0; lane < kRegisterWidth; ++lane) times[k][lane] = free[lane * kRegisters + k];
  double earliest = free[0];  // kept apart, so that the next customer need not wait for the vectors
  while (customers.goes_on(earliest)) {
    times[kRegisters] = GPUQ_INTERLEAVE(times[0], Reals{} + kNever, GPUQ_NEXT_PLACES);
    const double end = customers.serve(earliest);
    const Reals ends = end - Reals{};
    earliest = lesser(times[1][0], end);
    GPUQ_UNROLL
    for (int k = 0; k < kRegisters; ++k) times[k] = lesser(times[k + 1], greater(times[k], ends));
  }
  GPUQ_UNROLL
  for (int k = 0; k < kRegisters; ++k)
    for (int lane = 0; lane < kRegisterWidth; ++lane) free[lane * kRegisters + k] = times[k][lane];
  return customers;
}

template <int kRegisters = 1, class Customers>
GPUQ_INLINE Customers serve_in_registers(double* free, int servers, const Customers& customers) {
  if constexpr (kRegisters < kMostRegisters)
    if (servers > kRegisters * kRegisterWidth) return serve_in_registers<2 * kRegisters>(free, servers, customers);
  return serve_sorted<kRegisters>(free, customers);
}
#endif

struct FreeTimes {
  double* free;  // with room for `words_for` in the twin
  int servers;

  GPUQ_INLINE void empty() const {
    for (int i = 0; i < greater(servers + 1, kMostSorted); ++i) free[i] = i < servers ? 0 : kNever;
  }

  // Given the earliest free time, `customers` say whether one is to be served, and `serve` gives the end of its
  // service. Returns them as they are afterwards.
  template <class Customers>
  GPUQ_INLINE Customers serve(Customers customers) const {
#ifdef GPUQ_NEXT_PLACES
    if (servers <= kMostSorted) return serve_in_registers(free, servers, customers);
#endif
    while (customers.goes_on(free[0])) replace_earliest(free, servers, customers.serve(free[0]));
    return customers;
  }

  // Counts time from `now`, so that it keeps its digits. Returns a checksum that the order of the times leaves alone.
  GPUQ_INLINE u64 restart_clock(double now) const {
    u64 checksum = 0;
    for (int i = 0; i < servers; ++i) checksum += (u64)bits_of(free[i] = greater(free[i] - now, 0.0));
    return checksum;
  }

  // Makes any heap ready for `serve`.
  GPUQ_INLINE void arrange() const {
    for (int i = 1; i < servers && servers <= kMostSorted; ++i) {
      const double time = free[i];
      int place = i;
      for (; place > 0 && free[place - 1] > time; --place) free[place] = free[place - 1];
      free[place] = time;
    }
  }
};
