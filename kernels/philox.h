// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). Twin of gpuq/estimators/philox.py.
//
// key = seed; counter = (draw, stream, replication), with 48, 32 and 48 bits. Nothing depends on the thread.
#pragma once
#include "vectors.h"

// Word is u64 or a vector of them; only the low 32 bits of each count. Several counters at once hide the latency.
template <class Word, int kCounters>
GPUQ_INLINE void philox(Word (&counters)[kCounters][4], u32 key0, u32 key1) {
  GPUQ_UNROLL
  for (int round = 0; round < 10; ++round) {
    GPUQ_UNROLL
    for (int n = 0; n < kCounters; ++n) {
      Word* words = counters[n];
      const Word first = wide_product(words[0], 0xD2511F53u), second = wide_product(words[2], 0xCD9E8D57u);
      words[0] = (second >> 32) ^ words[1] ^ (u64)key0;
      words[2] = (first >> 32) ^ words[3] ^ (u64)key1;
      words[1] = second;
      words[3] = first;
    }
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

  template <class Word>
  GPUQ_INLINE void set_counter(Word* words, Word stream, Word draw) const {
    words[0] = draw, words[1] = stream, words[2] = Word{} + replication;
    words[3] = (replication >> 32) | (draw >> 32 << 16);
  }

  // An odd multiple of 2^-53, so never 0 or 1.
  template <class Word>
  static GPUQ_INLINE auto uniform(const Word* words) {
    return real_from(0x3FF0000000000000ull | (words[0] << 32 | (words[1] & 0xFFFFFFFFull)) >> 12) - (1 - 0x1p-53);
  }

  GPUQ_INLINE Pair pair(u32 stream, u64 draw) const {
    u64 counters[1][4];
    set_counter(counters[0], (u64)stream, draw);
    philox(counters, (u32)seed, (u32)(seed >> 32));
    return {uniform(counters[0]), uniform(counters[0] + 2)};
  }

  // kCount pairs; `counter_at(words, i)` sets the counters of those from i on that a register holds.
  template <int kCount, class CounterAt>
  GPUQ_INLINE void fill(double* firsts, double* seconds, CounterAt counter_at) const {
    constexpr int kAtOnce = kRegisterWidth == 1 ? 1 : kCount < 4 * kRegisterWidth ? kCount / kRegisterWidth : 4;
    GPUQ_ROLLED
    for (int start = 0; start < kCount; start += kAtOnce * kRegisterWidth) {
      Words counters[kAtOnce][4];
      GPUQ_UNROLL
      for (int n = 0; n < kAtOnce; ++n) counter_at(counters[n], start + n * kRegisterWidth);
      philox(counters, (u32)seed, (u32)(seed >> 32));
      GPUQ_UNROLL
      for (int n = 0; n < kAtOnce; ++n) {
        *(LooseReals*)(firsts + start + n * kRegisterWidth) = uniform(counters[n]);
        *(LooseReals*)(seconds + start + n * kRegisterWidth) = uniform(counters[n] + 2);
      }
    }
  }

  // kCount pairs from `draw` on: kColumns equal runs of them, side by side.
  template <int kCount = kVectorWidth, int kColumns = kCount>
  GPUQ_OUTLINE void block(u32 stream, u64 draw, double* firsts, double* seconds) const {
    const Random self = *this;
    self.fill<kCount>(firsts, seconds, [&](Words* words, int start) {
      const Words place = counting_from(start);
      self.set_counter(words, Words{} + (u64)stream, draw + place % kColumns * (kCount / kColumns) + place / kColumns);
    });
  }

  // One pair from each of kCount streams, which are the low halves of these words.
  template <int kCount>
  GPUQ_OUTLINE void pairs(const u64* streams, u64 draw, double* firsts, double* seconds) const {
    const Random self = *this;
    self.fill<kCount>(firsts, seconds, [&](Words* words, int start) {
      self.set_counter(words, word_from(*(const LooseReals*)(streams + start)), Words{} + draw);
    });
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
    Random{afresh(random.seed), random.replication}.block((u32)stream, wanted * kVectorWidth, firsts, seconds);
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

// For the generator's known answers: words holds a counter and a key, and gets the output in place of the counter.
GPUQ_INLINE void philox_in_place(u32* words) {
  u64 counters[1][4] = {{words[0], words[1], words[2], words[3]}};
  philox(counters, words[4], words[5]);
  for (int i = 0; i < 4; ++i) words[i] = (u32)counters[0][i];
}
