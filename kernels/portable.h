// What differs between the GPU and the host. NVRTC has no standard headers, so no kernel includes any.
#pragma once

typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

#ifdef __CUDACC__
#define GPUQ_INLINE __device__ __forceinline__
#define GPUQ_OUTLINE __device__ __forceinline__
#define GPUQ_SIMD
#define GPUQ_RESTRICT  // it would hold more of a plan in registers than there are
constexpr int kVectorWidth = 1;
GPUQ_INLINE i64 bits_of(double x) { return __double_as_longlong(x); }
GPUQ_INLINE double from_bits(i64 bits) { return __longlong_as_double(bits); }
GPUQ_INLINE double magnitude(double x) { return fabs(x); }
GPUQ_INLINE double square_root(double x) { return sqrt(x); }
GPUQ_INLINE double round_down(double x) { return floor(x); }
GPUQ_INLINE double round_up(double x) { return ceil(x); }
// A workstation's GPU is slow at float64. So it compares bits, which needs a or b to be at least +0, and neither to be
// -0 beside +0; and it rounds a * b + c once, which only the last bit shows.
GPUQ_INLINE bool is_below(double a, double b) { return bits_of(a) < bits_of(b); }
GPUQ_INLINE double multiply_add(double a, double b, double c) { return fma(a, b, c); }
GPUQ_INLINE u64 fetch_add(u64* counter, u64 amount) { return atomicAdd(counter, amount); }
// Keeps the compiler from working out ahead of a loop what follows from x, which would hold registers all through it.
GPUQ_INLINE u64 afresh(u64 x) {
  asm volatile("" : "+l"(x));
  return x;
}
GPUQ_INLINE u32 afresh(u32 x) {
  asm volatile("" : "+r"(x));
  return x;
}
template <class T>
GPUQ_INLINE T* afresh(T* global) {
  return (T*)__cvta_global_to_generic(afresh((u64)__cvta_generic_to_global(global)));
}
// Keeps a local variable out of registers. The GPU interleaves the lanes' stacks, so a warp reads a field in one go.
template <class T>
GPUQ_INLINE T& on_stack(T& local) {
  return *(T*)__cvta_local_to_generic(afresh((u64)__cvta_generic_to_local(&local)));
}
#else
#define GPUQ_INLINE inline __attribute__((always_inline))
#define GPUQ_OUTLINE __attribute__((noinline))  // keeps the hot loops around it in registers
#define GPUQ_SIMD _Pragma("omp simd")
#define GPUQ_RESTRICT __restrict__
#define GPUQ_PRAGMA(text) _Pragma(#text)
#define GPUQ_SIMD_OR(bits) GPUQ_PRAGMA(omp simd reduction(| : bits))
constexpr int kVectorWidth = 16;
template <class To, class From>
GPUQ_INLINE To same_bits(From from) {
  union {
    From from;
    To to;
  } both = {from};
  return both.to;
}
GPUQ_INLINE i64 bits_of(double x) { return same_bits<i64>(x); }
GPUQ_INLINE double from_bits(i64 bits) { return same_bits<double>(bits); }
GPUQ_INLINE double magnitude(double x) { return __builtin_fabs(x); }
GPUQ_INLINE double square_root(double x) { return __builtin_sqrt(x); }
GPUQ_INLINE double round_down(double x) { return __builtin_floor(x); }
GPUQ_INLINE double round_up(double x) { return __builtin_ceil(x); }
GPUQ_INLINE bool is_below(double a, double b) { return a < b; }
template <class Real>
GPUQ_INLINE Real multiply_add(Real a, Real b, Real c) {
  return a * b + c;
}
GPUQ_INLINE u64 fetch_add(u64* counter, u64 amount) { return __atomic_fetch_add(counter, amount, __ATOMIC_RELAXED); }
template <class T>
GPUQ_INLINE T afresh(T x) {
  return x;
}
#endif

template <class T>
GPUQ_INLINE T lesser(T a, T b) {
  return a < b ? a : b;
}

template <class T>
GPUQ_INLINE T greater(T a, T b) {
  return a > b ? a : b;
}

// `low` wins where the bounds cross.
template <class T>
GPUQ_INLINE T clamp(T x, T low, T high) {
  return greater(lesser(x, high), low);
}

// An array inside a packed plan. The offset counts bytes from the span itself, so a plan is valid at any address,
// and a span must never be copied.
template <class T>
struct Span {
  i64 offset;
  i64 size;
  Span(const Span&) = delete;
  GPUQ_INLINE const T* data() const { return (const T*)((const char*)this + offset); }
  GPUQ_INLINE const T& operator[](i64 index) const { return data()[index]; }
};

// What one replication reports. The estimate is mean(score) / (1 + mean(divisor)).
struct Outcome {
  double score;
  double divisor;
  double steps;  // at least 1 once the replication has ended
};

// exp(x) to 1e-13, by the same operations on every processor.
GPUQ_INLINE double exponential(double x) {
  x = clamp(x, -700.0, 700.0);
  const double power = round_down(x * 1.4426950408889634 + 0.5), r = x - power * 0.6931471805599453;
  const double r2 = r * r, r4 = r2 * r2;
  const double low = multiply_add(r2, multiply_add(r, 1. / 6, 1. / 2), 1 + r);
  const double middle = multiply_add(r2, multiply_add(r, 1. / 5040, 1. / 720), multiply_add(r, 1. / 120, 1. / 24));
  const double high = multiply_add(r2, 1. / 3628800, multiply_add(r, 1. / 362880, 1. / 40320));
  return multiply_add(r4, multiply_add(r4, high, middle), low) * from_bits(((i64)power + 1023) << 52);
}
