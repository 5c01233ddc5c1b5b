// The processor's vector registers, as far as compilers do not find them alone. On the GPU a vector is one number.
#pragma once
#include "portable.h"

GPUQ_INLINE u64 wide_product(u64 word, u32 factor) { return (u64)(u32)word * factor; }
GPUQ_INLINE double real_from(u64 bits) { return from_bits((i64)bits); }

#ifdef __CUDACC__
#define GPUQ_UNROLL _Pragma("unroll")
#define GPUQ_UNROLL_ON_HOST GPUQ_ROLLED
#define GPUQ_SIMD_ON_HOST GPUQ_ROLLED
#define GPUQ_ROLLED _Pragma("unroll 1")
#else
#define GPUQ_UNROLL _Pragma("GCC unroll 16")
#define GPUQ_UNROLL_ON_HOST GPUQ_UNROLL
#define GPUQ_SIMD_ON_HOST GPUQ_SIMD
#define GPUQ_ROLLED _Pragma("GCC unroll 1")
#endif

#if defined(__CUDACC__) || !(defined(__SSE2__) || defined(__aarch64__))
constexpr int kRegisterWidth = 1;
typedef u64 Words;
typedef double Reals;
typedef double LooseReals;
GPUQ_INLINE u64 word_from(double x) { return (u64)bits_of(x); }
GPUQ_INLINE u64 any_bits(u64 word) { return word; }
GPUQ_INLINE u64 counting_from(u64 first) { return first; }
GPUQ_INLINE void transpose(const double* const* rows, Reals* columns) {
  for (int j = 0; j < 8; ++j) columns[j] = rows[0][j];
}
#else

#if defined(__AVX512F__)
constexpr int kRegisterWidth = 8;
#define GPUQ_LOW_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define GPUQ_HIGH_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#elif defined(__AVX2__)
constexpr int kRegisterWidth = 4;
#define GPUQ_LOW_HALVES 0, 4, 1, 5
#define GPUQ_HIGH_HALVES 2, 6, 3, 7
#else
constexpr int kRegisterWidth = 2;
#define GPUQ_LOW_HALVES 0, 2
#define GPUQ_HIGH_HALVES 1, 3
#endif

typedef u64 Words __attribute__((vector_size(8 * kRegisterWidth)));
typedef double Reals __attribute__((vector_size(8 * kRegisterWidth)));
typedef double LooseReals __attribute__((vector_size(8 * kRegisterWidth), aligned(8)));

#ifdef __clang__
#define GPUQ_INTERLEAVE(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define GPUQ_INTERLEAVE(a, b, order) __builtin_shuffle(a, b, Words{order})
#endif

GPUQ_INLINE Words wide_product(Words words, u32 factor) {
#ifdef __AVX2__  // compilers use a full 64-bit product here, which is three times the work
  Words product;
  __asm__("vpmuludq %2, %1, %0" : "=v"(product) : "v"(words), "v"(Words{} + (u64)factor));
  return product;
#else
  return (words & 0xFFFFFFFFull) * (u64)factor;
#endif
}

GPUQ_INLINE Reals real_from(Words bits) { return (Reals)bits; }
GPUQ_INLINE Words word_from(Reals x) { return (Words)x; }

GPUQ_INLINE u64 any_bits(Words words) {
  u64 bits = 0;
  GPUQ_SIMD_OR(bits)
  for (int i = 0; i < kRegisterWidth; ++i) bits |= words[i];
  return bits;
}

GPUQ_INLINE Words counting_from(u64 first) {
  Words offsets = {};
  for (int i = 0; i < kRegisterWidth; ++i) offsets[i] = i;
  return offsets + first;
}

// columns[j][i] = rows[i][j]. Whole rows and shuffles are several times faster than gathers.
#if defined(__AVX2__) && !defined(__AVX512F__)
#define GPUQ_FIRSTS 0, 4, 2, 6
#define GPUQ_SECONDS 1, 5, 3, 7
GPUQ_INLINE Reals two_pairs(const double* low, const double* high) {
  typedef double Two __attribute__((vector_size(16), aligned(8)));
  Reals both;
  __asm__("vmovupd %1, %x0\n\tvinsertf128 $1, %2, %0, %0"
          : "=&x"(both)
          : "m"(*(const Two*)low), "m"(*(const Two*)high));
  return both;
}

// Shuffles across the halves of a register are slow here, so the loads put the halves in place.
GPUQ_INLINE void transpose(const double* const* rows, Reals* columns) {
  GPUQ_UNROLL
  for (int j = 0; j < 8; j += 2) {
    const Reals even = two_pairs(rows[0] + j, rows[2] + j), odd = two_pairs(rows[1] + j, rows[3] + j);
    columns[j] = GPUQ_INTERLEAVE(even, odd, GPUQ_FIRSTS), columns[j + 1] = GPUQ_INTERLEAVE(even, odd, GPUQ_SECONDS);
  }
}
#else
GPUQ_INLINE void transpose(const double* const* rows, Reals* columns) {
  constexpr int half = kRegisterWidth / 2;
  GPUQ_UNROLL
  for (int start = 0; start < 8; start += kRegisterWidth) {
    Reals *square = columns + start, mixed[kRegisterWidth];
    GPUQ_UNROLL
    for (int i = 0; i < kRegisterWidth; ++i) square[i] = *(const LooseReals*)(rows[i] + start);
    GPUQ_UNROLL
    for (int width = 1; width < kRegisterWidth; width *= 2) {
      GPUQ_UNROLL
      for (int i = 0; i < half; ++i) {
        mixed[2 * i] = GPUQ_INTERLEAVE(square[i], square[i + half], GPUQ_LOW_HALVES);
        mixed[2 * i + 1] = GPUQ_INTERLEAVE(square[i], square[i + half], GPUQ_HIGH_HALVES);
      }
      GPUQ_UNROLL
      for (int i = 0; i < kRegisterWidth; ++i) square[i] = mixed[i];
    }
  }
}
#endif
#endif

// -ln u, to 12 digits: a few times quicker than a table. With u = 2^k m and m within a factor of sqrt 2 of 1,
// ln m = 2 artanh((m - 1) / (m + 1)).
GPUQ_INLINE double unit_exponential(double u) {
  const u64 raised = (u64)bits_of(u) + (0x3FF0000000000000ull - 0x3FE6A09E667F3BCDull);  // less the bits of sqrt(1/2)
  const double k = real_from(0x4330000000000000ull | raised >> 52) - (0x1p52 + 1023);
  const double m = real_from((raised & 0xFFFFFFFFFFFFFull) + 0x3FE6A09E667F3BCDull), z = (m - 1) / (m + 1);
  const double s = z * z, s2 = s * s;
  const double low = multiply_add(s2, multiply_add(s, 2. / 7, 2. / 5), multiply_add(s, 2. / 3, 2.));
  const double series = multiply_add(s2 * s2, multiply_add(s2, 2. / 13, multiply_add(s, 2. / 11, 2. / 9)), low);
  return k * -0.6931471805599453 - z * series;
}

// The largest index below `count` whose value is not above `target`, else 0. May read 16 values past the last.
GPUQ_INLINE int search(const double* values, int count, double target) {
  u64 first = 0;
#if defined(__AVX512F__) && !defined(__CUDACC__)
  constexpr int kAtOnce = 16;
#else
  constexpr int kAtOnce = 0;
#endif
  for (u64 half; count > kAtOnce + 1; count -= (int)half) {
    half = count >> 1;
    first = values[first + half] <= target ? first + half : first;
  }
#if defined(__AVX512F__) && !defined(__CUDACC__)
  const LooseReals* next = (const LooseReals*)(values + first + 1);
  const u32 low = __builtin_ia32_cmppd512_mask(next[0], Reals{} + target, 2, 0xFF, 4);  // 2: <=, 4: current rounding
  const u32 high = __builtin_ia32_cmppd512_mask(next[1], Reals{} + target, 2, 0xFF, 4);
  first += __builtin_popcount((low | high << 8) & ((1u << (count - 1)) - 1));
#endif
  return (int)first;
}

// x if `test` is above the threshold, else 0.
GPUQ_INLINE double keep_if_above(double x, double test, double threshold) {
#if defined(__AVX__) && !defined(__CUDACC__)  // compilers branch here, or go through the integer registers
  double kept;
  __asm__("vcmpltsd %2, %3, %0\n\tvandpd %1, %0, %0" : "=&x"(kept) : "x"(x), "xm"(test), "x"(threshold));
  return kept;
#else
  return test > threshold ? x : 0;
#endif
}
