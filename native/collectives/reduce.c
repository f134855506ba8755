#include "reduce.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

const size_t element_bytes[TYPE_COUNT] = {4, 8, 2, 2, 4, 8, 1};

// Everything here is free of branches once inlined, so that the compiler turns each loop into vector instructions.
#define INLINE static inline __attribute__((always_inline))

// Two ranks that swap values must get the same bits, so no result may depend on the order of its operands:
// every NaN becomes the same NaN, and -0 is less than +0.
#define FLOAT_HELPERS(T, Bits)                                                                     \
  INLINE Bits T##_bits(T value) {                                                                  \
    Bits bits;                                                                                     \
    memcpy(&bits, &value, sizeof bits);                                                            \
    return bits;                                                                                   \
  }                                                                                                \
  INLINE T T##_of(Bits bits) {                                                                     \
    T value;                                                                                       \
    memcpy(&value, &bits, sizeof value);                                                           \
    return value;                                                                                  \
  }                                                                                                \
  INLINE T T##_tidy(T value) { return value == value ? value : (T)NAN; }                           \
  INLINE T T##_min(T a, T b) { return T##_of(T##_bits(a < b ? a : b) | T##_bits(b < a ? b : a)); } \
  INLINE T T##_max(T a, T b) { return -T##_min(-a, -b); }                                          \
  INLINE T T##_avg(T a, T b, int divisor) { return (a + b) / (T)divisor; }
FLOAT_HELPERS(float, uint32_t)
FLOAT_HELPERS(double, uint64_t)

// Integers are added and multiplied as unsigned, which wraps around.
#define INTEGER_HELPERS(T, Signed)                                     \
  INLINE T T##_min(T a, T b) { return (Signed)a < (Signed)b ? a : b; } \
  INLINE T T##_max(T a, T b) { return (Signed)a > (Signed)b ? a : b; } \
  INLINE T T##_avg(T a, T b, int divisor) { return (T)((Signed)(T)(a + b) / divisor); }
INTEGER_HELPERS(uint32_t, int32_t)
INTEGER_HELPERS(uint64_t, int64_t)
INTEGER_HELPERS(uint8_t, uint8_t)

INLINE float from_bfloat16(uint16_t half) { return float_of((uint32_t)half << 16); }

INLINE uint16_t to_bfloat16(float value) {
  uint32_t bits = float_bits(float_tidy(value));
  return (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

INLINE float from_float16(uint16_t half) {
  uint32_t magnitude = half & 0x7fff;
  uint32_t normal = (magnitude << 13) + (magnitude >= 0x7c00 ? 224u << 23 : 112u << 23);
  uint32_t subnormal = float_bits((float)(int32_t)magnitude * 0x1p-24f);
  return float_of((magnitude < 0x400 ? subnormal : normal) | (uint32_t)(half & 0x8000) << 16);
}

INLINE uint16_t to_float16(float value) {
  uint32_t bits = float_bits(float_tidy(value));
  uint32_t magnitude = bits & 0x7fffffff;
  uint32_t normal = (magnitude - (112u << 23) + 0xfff + (magnitude >> 13 & 1)) >> 13;
  // Floats from 0.5 to 1 lie 2^-24 apart, as subnormal halves do, so this addition does the rounding.
  uint32_t subnormal = float_bits(float_of(magnitude) + 0.5f) - float_bits(0.5f);
  uint32_t finite = magnitude < 113u << 23 ? subnormal : normal < 0x7c00 ? normal : 0x7c00;
  return (magnitude > 0x7f800000 ? 0x7e00 : finite) | (bits >> 16 & 0x8000);
}

#define EACH(Stored, Wide, load, store, result)                              \
  _Pragma("GCC ivdep") for (size_t i = 0; i < bytes / sizeof(Stored); i++) { \
    Wide a = load(((const Stored *)local)[i]);                               \
    Wide b = load(((const Stored *)incoming)[i]);                            \
    ((Stored *)target)[i] = store(result);                                   \
  }

#define REDUCER(name, attributes, Stored, Wide, load, store)                                               \
  attributes static void name(int op, void *target, const void *local, const void *incoming, size_t bytes, \
                              int divisor) {                                                               \
    if (op == SUM) EACH(Stored, Wide, load, store, a + b)                                                  \
    if (op == AVG) EACH(Stored, Wide, load, store, Wide##_avg(a, b, divisor))                              \
    if (op == MIN) EACH(Stored, Wide, load, store, Wide##_min(a, b))                                       \
    if (op == MAX) EACH(Stored, Wide, load, store, Wide##_max(a, b))                                       \
    if (op == PRODUCT) EACH(Stored, Wide, load, store, (a) * (b))                                          \
  }

#define REDUCERS(set, attributes)                                                  \
  REDUCER(set##_float32, attributes, float, float, , float_tidy)                   \
  REDUCER(set##_float64, attributes, double, double, , double_tidy)                \
  REDUCER(set##_float16, attributes, uint16_t, float, from_float16, to_float16)    \
  REDUCER(set##_bfloat16, attributes, uint16_t, float, from_bfloat16, to_bfloat16) \
  REDUCER(set##_int32, attributes, uint32_t, uint32_t, , )                         \
  REDUCER(set##_int64, attributes, uint64_t, uint64_t, , )                         \
  REDUCER(set##_uint8, attributes, uint8_t, uint8_t, , )                           \
  static const ReducerSet set = {                                                  \
      #set, {set##_float32, set##_float64, set##_float16, set##_bfloat16, set##_int32, set##_int64, set##_uint8}};

typedef struct {
  const char *name;
  Reducer by_type[TYPE_COUNT];
} ReducerSet;

REDUCERS(baseline, )
#ifdef __x86_64__
REDUCERS(avx2, __attribute__((target("avx2"))))
REDUCERS(avx512, __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"))))
#endif

// Tests lower this to reach the narrower versions on a wide processor.
#ifndef MAX_VECTOR_BITS
#define MAX_VECTOR_BITS 512
#endif

static const ReducerSet *widest(void) {
#ifdef __x86_64__
  if (MAX_VECTOR_BITS >= 512 && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    return &avx512;
  }
  if (MAX_VECTOR_BITS >= 256 && __builtin_cpu_supports("avx2")) return &avx2;
#endif
  return &baseline;
}

Reducer reducer_for(int type) { return widest()->by_type[type]; }

const char *vector_instructions(void) { return widest()->name; }
