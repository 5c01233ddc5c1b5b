// Many small steps as one draw. Twin of gpuq/estimators/passage/leaps.py, which explains it.
#pragma once
#include "philox.h"
#include "table.h"

constexpr int kSmallFields = 6;
constexpr double kNormalOffset = 10;
constexpr double kExponentOffset = 32, kExpOfOffset = 0x1.1f43fcc4b662cp+46;

// Of a normal value, with the mean 0 and this variance.
GPUQ_INLINE double cubic(double variance, double bend, double twist, double z) {
  const double deviation = square_root(variance);
  bend = clamp(bend, -deviation / 2, deviation / 2);
  twist = clamp(twist, -variance / 16, variance / 16) / (deviation + 1e-300);
  return square_root(variance - 2 * bend * bend - 6 * twist * twist) * z + bend * (z * z - 1) + twist * z * (z * z - 3);
}

struct Leaps {
  GPUQ_FIELDS_Leaps;

  GPUQ_INLINE int tier(i64 row, double room, double depth) const {
    const double distance = lesser(room, greater(depth - room, off_floor));
    if (length.size == 1 || distance < clearance[1]) return 0;
    return search(clearance.data(), (int)highest[row] + 1, distance);
  }

  // The steps before a large value, about as they are distributed, and the likelihood ratio for one.
  GPUQ_INLINE Pair pick_step(int own_tier, double u) const {
    const double most = length[own_tier], warp = log_small[own_tier] * most / 2;
    return {round_down((u + warp * u * (1 - u)) * most), most * (1 + warp * (1 - 2 * u))};
  }

  GPUQ_INLINE double exp(double exponent) const { return functions[1](kExponentOffset - exponent) * kExpOfOffset; }

  // A tilted normal value, and the logarithm of its likelihood ratio.
  GPUQ_INLINE Pair normal(i64 entry, double own_lean, double count, double u) const {
    const double tilt = clamp(own_lean * square_root(small[kSmallFields * entry + 2] * count), -1.0, 1.0);
    const double z = functions[0](u) - kNormalOffset;
    return {z + tilt, -tilt * (z + tilt / 2)};
  }

  // How far a Brownian bridge with this rise ends above its minimum.
  GPUQ_INLINE double from_lowest(int own_tier, double count, double rise, double u) const {
    return (rise + square_root(rise * rise + 2 * variance[own_tier] * count * functions[2](u))) / 2;
  }

  // Of `count` small values.
  GPUQ_INLINE double sum(i64 entry, double count, double z, double u) const {
    const double* own = &small[kSmallFields * entry];
    const double grain = own[5], spread = greater(own[2] * count - grain * grain / 6, 0.0);
    const double rest = count * own[1] + cubic(spread, own[3], own[4], z);
    return count * own[0] + (grain > 0 ? grain * round_down(rest / grain + u) : rest);
  }
};
