// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). Twin of gpuq/estimators/philox.py.
//
// key = seed; counter = (draw, stream, replication), with 48, 32 and 48 bits. Nothing depends on the thread.
#pragma once
#include "portable.h"

// Words are held in 64 bits on the host, where that makes the products vectorise.
#ifdef __CUDACC__
typedef u32 PhiloxWord;
#else
typedef u64 PhiloxWord;
#endif

GPUQ_INLINE void philox(PhiloxWord& a, PhiloxWord& b, PhiloxWord& c, PhiloxWord& d, u32 key0, u32 key1) {
#ifdef __CUDACC__
#pragma unroll
#else
#pragma GCC unroll 10
#endif
  for (int round = 0; round < 10; ++round) {
    u64 first = (u64)(a & 0xFFFFFFFFu) * 0xD2511F53u, second = (u64)(c & 0xFFFFFFFFu) * 0xCD9E8D57u;
    a = (second >> 32) ^ b ^ key0;
    c = (first >> 32) ^ d ^ key1;
    b = second;
    d = first;
    key0 += 0x9E3779B9u;
    key1 += 0xBB67AE85u;
  }
}

// An odd multiple of 2^-53: never 0 or 1.
GPUQ_INLINE double uniform_from(u64 high, u64 low) {
  u64 fraction = ((high << 32) | (low & 0xFFFFFFFFu)) >> 12;
  return from_bits(0x3FF0000000000000ull | fraction) - (1 - 0x1p-53);
}

struct Pair {
  double first, second;
};

struct Random {
  u64 seed;
  u64 replication;

  GPUQ_INLINE Pair pair(u32 stream, u64 draw) const {
    PhiloxWord a = draw, b = stream, c = replication, d = (replication >> 32) | (draw >> 32 << 16);
    philox(a, b, c, d, (u32)seed, (u32)(seed >> 32));
    return {uniform_from(a, b), uniform_from(c, d)};
  }
};

// The pairs of one stream, made a vector at a time.
struct Draws {
  double firsts[kVectorWidth], seconds[kVectorWidth];
  u64 block;
  u64 stream;

  GPUQ_INLINE void open(u32 new_stream) {
    stream = new_stream;
    block = ~0ull;
  }

  GPUQ_INLINE void load(const Random random, u64 wanted) {
    const u32 own = (u32)stream;
    block = wanted;
    GPUQ_SIMD
    for (u64 i = 0; i < kVectorWidth; ++i) {
      Pair made = random.pair(own, wanted * kVectorWidth + i);
      firsts[i] = made.first;
      seconds[i] = made.second;
    }
  }

  GPUQ_INLINE Pair pair(const Random& random, u64 draw) {
    if (draw / kVectorWidth != block) load(random, draw / kVectorWidth);
    return {firsts[draw % kVectorWidth], seconds[draw % kVectorWidth]};
  }

  // Uniforms 2n and 2n + 1 are the two halves of pair n.
  GPUQ_INLINE double uniform(const Random& random, u64 index) {
    Pair both = pair(random, index >> 1);
    return index & 1 ? both.second : both.first;
  }
};
