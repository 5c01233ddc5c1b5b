// Splitting and roulette, which keep weight * importance within a window. Twin of gpuq/estimators/walk/window.py.
#pragma once
#include "philox.h"

// See gpuq/estimators/walk/tuning.py.
constexpr int kMaxSplits = 32;
constexpr double kWindowRatio = 4;
constexpr double kLeastSurvival = 0.125;

// The path that is running, and those that wait in scratch memory behind its ages. Path has weight, slot and splits.
template <class Path>
struct Branches {
  static constexpr int kFrameWords = 6;  // a path and its stream, before its ages
  static_assert(sizeof(Path) < 8 * kFrameWords, "see scratch_words in gpuq/estimators/walk/window.py");

  Draws draws;
  Path path;
  double score, divisor, steps;  // of all the paths so far
  int node, waiting;

  // Says whether the path goes on. Roulette takes the uniform at `index`.
  GPUQ_INLINE bool keep_within_window(double worth, double centre, const Random& random, u64 index, i64 chains,
                                      double* ages) {
    if (worth * kWindowRatio < centre) {
      const double survival = greater(worth / centre, kLeastSurvival);
      if (draws.uniform(random, index) >= survival) return false;
      path.weight /= survival;
    } else if (worth > kWindowRatio * centre && path.splits < kMaxSplits) {
      split(chains, ages);
    }
    return true;
  }

  GPUQ_INLINE void split(i64 chains, double* ages) {
    path.weight /= 2;
    path.splits += 1;
    double* frame = ages + chains + waiting++ * (kFrameWords + chains);
    u32 mixed = ((u32)draws.stream + (u32)path.slot) * 0x9E3779B1u;
    *(Path*)frame = path;
    frame[kFrameWords - 1] = ((mixed ^ (mixed >> 15)) * 0x85EBCA6Bu) | 2u;  // streams 0 and 1 are taken
    for (int i = 0; i < chains; ++i) frame[kFrameWords + i] = ages[i];
  }

  // Takes up the last path that waits, if there is one.
  GPUQ_INLINE bool resume(i64 chains, double* ages) {
    if (waiting == 0) return false;
    const double* frame = ages + chains + --waiting * (kFrameWords + chains);
    path = *(const Path*)frame;
    draws.open((u32)frame[kFrameWords - 1]);
    for (int i = 0; i < chains; ++i) ages[i] = frame[kFrameWords + i];
    return true;
  }
};
