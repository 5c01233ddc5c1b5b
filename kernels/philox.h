// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). Twin of gpuq/estimators/philox.py.
//
// key = seed; counter = (draw, stream, replication), with 48, 32 and 48 bits. Nothing depends on the thread.
#pragma once
#include "vectors.h"

// Word is u64 or a vector of them; only the low 32 bits of each count.
template <class Word>
GPUQ_INLINE void philox(Word& a, Word& b, Word& c, Word& d, u32 key0, u32 key1) {
  GPUQ_UNROLL
  for (int round = 0; round < 10; ++round) {
    const Word first = wide_product(a, 0xD2511F53u), second = wide_product(c, 0xCD9E8D57u);
    a = (second >> 32) ^ b ^ (u64)key0;
    c = (first >> 32) ^ d ^ (u64)key1;
    b = second;
    d = first;
    key0 += 0x9E3779B9u;
    key1 += 0xBB67AE85u;
  }
}

struct Pair {
  double first, second;
};

struct Random {
  u64 seed;
  u64 replication;

  // Two odd multiples of 2^-53, so never 0 or 1.
  template <class Word, class Real>
  GPUQ_INLINE void fill(u32 stream, Word draw, Real& first, Real& second) const {
    Word a = draw, b = Word{} + (u64)stream, c = Word{} + replication, d = (replication >> 32) | (draw >> 32 << 16);
    philox(a, b, c, d, (u32)seed, (u32)(seed >> 32));
    first = real_from(0x3FF0000000000000ull | (a << 32 | (b & 0xFFFFFFFFull)) >> 12) - (1 - 0x1p-53);
    second = real_from(0x3FF0000000000000ull | (c << 32 | (d & 0xFFFFFFFFull)) >> 12) - (1 - 0x1p-53);
  }

  GPUQ_INLINE Pair pair(u32 stream, u64 draw) const {
    Pair made;
    fill(stream, draw, made.first, made.second);
    return made;
  }

  // The kVectorWidth pairs from `draw` on.
  GPUQ_OUTLINE void block(u32 stream, u64 draw, double* firsts, double* seconds) const {
    const Random self = *this;
    GPUQ_UNROLL
    for (int i = 0; i < kVectorWidth; i += kRegisterWidth) {
      Reals first, second;
      self.fill(stream, counting_from(draw + i), first, second);
      *(LooseReals*)(firsts + i) = first;
      *(LooseReals*)(seconds + i) = second;
    }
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
    block = wanted;
    random.block((u32)stream, wanted * kVectorWidth, firsts, seconds);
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
