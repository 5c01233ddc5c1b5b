// The earliest of many end times, in a tournament tree: changing one costs log2(leaves) branch-free comparisons.
#pragma once
#include "portable.h"

constexpr double kNever = 1e300;

struct Calendar {
  double* times;  // nodes 1 to 2 * leaves - 1
  i64* owners;
  int leaves;

  GPUQ_INLINE double next_time() const { return times[1]; }
  GPUQ_INLINE int next_owner() const { return (int)owners[1]; }

  GPUQ_INLINE void clear() {
    for (int node = 1; node < 2 * leaves; ++node) {
      times[node] = kNever;
      owners[node] = 0;
    }
  }

  GPUQ_INLINE void set(int slot, double time) {
    i64 owner = slot, key = bits_of(time);  // times are not negative, so their bits sort alike
    int node = leaves + slot;
    for (; node > 1; node >>= 1) {
      times[node] = from_bits(key);
      owners[node] = owner;
      const i64 rival = bits_of(times[node ^ 1]), swap = -(i64)(rival < key);
      owner ^= (owner ^ owners[node ^ 1]) & swap;
      key = lesser(rival, key);
    }
    times[1] = from_bits(key);
    owners[1] = owner;
  }
};
