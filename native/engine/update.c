// The optimizers' steps, each one pass over the weights, in place. src/train/nn/optimizers/kernels.ts has the same
// loops in JavaScript, which give the same bits, and says what the coefficients mean.
#include <float.h>
#include <math.h>
#include <stdbool.h>

#include "../collectives/reduce.h"
#include "../napi.h"
#include "binding.h"
#include "threads.h"

// Everything here is free of branches once inlined, so that the compiler turns each loop into vector instructions.
#define INLINE static inline __attribute__((always_inline))

// Partial sums are kept apart in this many lanes, so that the total does not depend on the width of the vectors.
#define LANES 32

typedef struct {
  float unscale, limit, clip, l2;
} Preparation;

typedef struct {
  Preparation preparation;
  float lr, momentum, gradient_in_velocity, gradient_in_step, velocity_in_step;
} Sgd;

typedef struct {
  Preparation preparation;
  float beta1, rest1, beta2, rest2, eps, step_size, decay;
} Adam;

INLINE float clamp(float value, float limit) {
  float at_most = value > limit ? limit : value;
  return at_most < -limit ? -limit : at_most;
}

INLINE float prepare(Preparation p, float gradient, float weight) {
  return clamp(gradient * p.unscale, p.limit) * p.clip + weight * p.l2;
}

// The moments of a weight that gets no gradient decay into subnormal numbers, on which processors are very slow.
INLINE float flush(float value) { return fabsf(value) < FLT_MIN ? 0 : value; }

// Clamping would hide an infinity, so that is turned into NaN.
INLINE double square(float gradient, float unscale, float limit) {
  float value = gradient * unscale;
  double clamped = clamp(value, limit) + (value - value);
  return clamped * clamped;
}

INLINE double sum_of_squares(const float *gradient, size_t length, float unscale, float limit) {
  double lanes[LANES] = {0};
  size_t i = 0;
  for (; i + LANES <= length; i += LANES) {
    for (int lane = 0; lane < LANES; lane++) lanes[lane] += square(gradient[i + lane], unscale, limit);
  }
  for (; i < length; i++) lanes[i % LANES] += square(gradient[i], unscale, limit);
  double sum = 0;
  for (int lane = 0; lane < LANES; lane++) sum += lanes[lane];
  return sum;
}

INLINE void sgd(Sgd c, size_t length, float *weights, const float *gradient, float *velocity) {
  if (!velocity) {
#pragma GCC ivdep
    for (size_t i = 0; i < length; i++) weights[i] -= prepare(c.preparation, gradient[i], weights[i]) * c.lr;
    return;
  }
#pragma GCC ivdep
  for (size_t i = 0; i < length; i++) {
    float g = prepare(c.preparation, gradient[i], weights[i]);
    float v = velocity[i] = flush(velocity[i] * c.momentum + g * c.gradient_in_velocity);
    weights[i] -= (g * c.gradient_in_step + v * c.velocity_in_step) * c.lr;
  }
}

INLINE void adam(Adam c, size_t length, float *weights, const float *gradient, float *mean, float *mean_square) {
#pragma GCC ivdep
  for (size_t i = 0; i < length; i++) {
    float g = prepare(c.preparation, gradient[i], weights[i]);
    float m = mean[i] = flush(mean[i] * c.beta1 + g * c.rest1);
    float v = mean_square[i] = flush(mean_square[i] * c.beta2 + g * g * c.rest2);
    weights[i] = weights[i] * c.decay - m / (sqrtf(v) + c.eps) * c.step_size;
  }
}

INLINE void blend(size_t length, float *target, float keep, const float *source, float factor) {
#pragma GCC ivdep
  for (size_t i = 0; i < length; i++) target[i] = (keep == 0 ? 0 : target[i]) * keep + source[i] * factor;
}

typedef struct {
  void (*blend)(size_t, float *, float, const float *, float);
  double (*sum_of_squares)(const float *, size_t, float, float);
  void (*sgd)(Sgd, size_t, float *, const float *, float *);
  void (*adam)(Adam, size_t, float *, const float *, float *, float *);
} Kernels;

#define KERNELS(set, attributes)                                                                                \
  attributes static double set##_sum(const float *g, size_t n, float unscale, float limit) {                    \
    return sum_of_squares(g, n, unscale, limit);                                                                \
  }                                                                                                             \
  attributes static void set##_sgd(Sgd c, size_t n, float *w, const float *g, float *v) { sgd(c, n, w, g, v); } \
  attributes static void set##_adam(Adam c, size_t n, float *w, const float *g, float *m, float *v) {           \
    adam(c, n, w, g, m, v);                                                                                     \
  }                                                                                                             \
  attributes static void set##_blend(size_t n, float *t, float keep, const float *s, float factor) {            \
    blend(n, t, keep, s, factor);                                                                               \
  }                                                                                                             \
  static const Kernels set = {set##_blend, set##_sum, set##_sgd, set##_adam};

KERNELS(baseline, )
#ifdef __x86_64__
KERNELS(avx2, __attribute__((target("avx2"))))
KERNELS(avx512, __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"))))
#endif

// The collectives choose the widest vectors that this processor has.
static const Kernels *widest(void) {
#ifdef __x86_64__
  if (strcmp(vector_instructions(), "avx512") == 0) return &avx512;
  if (strcmp(vector_instructions(), "avx2") == 0) return &avx2;
#endif
  return &baseline;
}

static bool is_floats(napi_env env, napi_value value, float **data, size_t *length) {
  napi_typedarray_type type;
  return napi_get_typedarray_info(env, value, &type, length, (void **)data, NULL, NULL) == napi_ok &&
         type == napi_float32_array;
}

// Reads the arguments of an update: its coefficients, then `count` arrays of one length. Throws if they are not that.
static bool read_update(napi_env env, const napi_value *args, void *coefficients, size_t coefficient_bytes,
                        float **arrays, size_t count, size_t *length) {
  float *given;
  size_t other;
  bool fits = is_floats(env, args[0], &given, &other) && other * sizeof(float) == coefficient_bytes &&
              is_floats(env, args[1], &arrays[0], length);
  for (size_t i = 1; fits && i < count; i++) fits = is_floats(env, args[i + 1], &arrays[i], &other) && other == *length;
  if (fits) {
    memcpy(coefficients, given, coefficient_bytes);
  } else {
    napi_throw_type_error(env, NULL, "an update takes its coefficients, then Float32Arrays of one length");
  }
  return fits;
}

// Each thread takes this many elements at a time.
enum { CHUNK = 1 << 16 };

typedef struct {
  const Sgd *sgd;
  const Adam *adam;
  float *const *arrays;
  size_t length;
} Update;

static void update_chunk(void *context, size_t chunk) {
  const Update *update = context;
  size_t start = chunk * CHUNK, length = update->length - start < CHUNK ? update->length - start : CHUNK;
  float *a[4];
  for (int i = 0; i < 4; i++) a[i] = update->arrays[i] ? update->arrays[i] + start : NULL;
  if (update->sgd)
    widest()->sgd(*update->sgd, length, a[0], a[1], a[2]);
  else
    widest()->adam(*update->adam, length, a[0], a[1], a[2], a[3]);
}

static void run_update(napi_env env, Update update) {
  char *problem = parallel_for(update_chunk, &update, (update.length + CHUNK - 1) / CHUNK);
  if (problem) throw_problem(env, problem);
}

static napi_value sgd_update(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  Sgd coefficients;
  float *arrays[4] = {NULL};
  size_t length;
  if (read_update(env, args, &coefficients, sizeof coefficients, arrays, arg_count > 3 ? 3 : 2, &length)) {
    run_update(env, (Update){.sgd = &coefficients, .arrays = arrays, .length = length});
  }
  return NULL;
}

static napi_value adam_update(napi_env env, napi_callback_info info) {
  ARGUMENTS(5);
  Adam coefficients;
  float *arrays[4];
  size_t length;
  if (read_update(env, args, &coefficients, sizeof coefficients, arrays, 4, &length)) {
    run_update(env, (Update){.adam = &coefficients, .arrays = arrays, .length = length});
  }
  return NULL;
}

static napi_value sum_squares(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  float *gradient;
  size_t length;
  double unscale, limit;
  napi_value result = NULL;
  if (is_floats(env, args[0], &gradient, &length) && napi_get_value_double(env, args[1], &unscale) == napi_ok &&
      napi_get_value_double(env, args[2], &limit) == napi_ok) {
    napi_create_double(env, widest()->sum_of_squares(gradient, length, unscale, limit), &result);
  } else {
    napi_throw_type_error(env, NULL, "sumOfSquares takes a Float32Array and two numbers");
  }
  return result;
}

static napi_value blend_arrays(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  float *target, *source;
  size_t length, other;
  double keep, factor;
  if (is_floats(env, args[0], &target, &length) && napi_get_value_double(env, args[1], &keep) == napi_ok &&
      is_floats(env, args[2], &source, &other) && napi_get_value_double(env, args[3], &factor) == napi_ok &&
      other == length) {
    widest()->blend(length, target, keep, source, factor);
  } else {
    napi_throw_type_error(env, NULL, "blend takes two Float32Arrays of one length, each followed by its factor");
  }
  return NULL;
}

void export_updates(napi_env env, napi_value exports) {
  const napi_property_descriptor functions[] = {
      {.utf8name = "sgd", .method = sgd_update},
      {.utf8name = "adam", .method = adam_update},
      {.utf8name = "sumOfSquares", .method = sum_squares},
      {.utf8name = "blend", .method = blend_arrays},
  };
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
}
