#include "fused.h"

#include <math.h>
#include <string.h>

#include "../collectives/reduce.h"
#include "threads.h"

// A dozen tiles fit in the first-level cache. A thread takes a whole chunk at a time.
enum { TILE = 512, CHUNK = 64 * TILE };

// Booleans and half-precision numbers are widened to a word while they are in a register.
typedef float __attribute__((may_alias)) F;
typedef int32_t __attribute__((may_alias)) I;
typedef uint32_t __attribute__((may_alias)) U;

// Name, the types of the result and of the first operand, and the result for operands a, b and c.
// clang-format off
#define OPERATIONS(X)                                                                                     \
  X(Copy, U, U, a)                                                                                        \
  X(Add_float32, F, F, a + b)                                                                             \
  X(Sub_float32, F, F, a - b)                                                                             \
  X(Mul_float32, F, F, a * b)                                                                             \
  X(Div_float32, F, F, a / b)                                                                             \
  X(Neg_float32, F, F, -a)                                                                                \
  X(Abs_float32, F, F, fabsf(a))                                                                          \
  X(Sqrt_float32, F, F, sqrtf(a))                                                                         \
  X(Relu_float32, F, F, a < 0 ? 0 : a)                                                                    \
  X(Equal_float32, I, F, a == b)                                                                          \
  X(Less_float32, I, F, a < b)                                                                            \
  X(LessOrEqual_float32, I, F, a <= b)                                                                    \
  X(Add_int32, U, U, a + b)                                                                               \
  X(Mul_int32, U, U, a * b)                                                                               \
  X(Equal_int32, I, I, a == b)                                                                            \
  X(Less_int32, I, I, a < b)                                                                              \
  X(LessOrEqual_int32, I, I, a <= b)                                                                      \
  X(And_bool, U, U, a & b)                                                                                \
  X(Or_bool, U, U, a | b)                                                                                 \
  X(Not_bool, U, U, a ^ 1)                                                                                \
  X(Where_bool_float32, U, U, a ? (b << 1 ? b : 0) : c)                                                   \
  X(Cast_bool_float32, F, I, a)                                                                           \
  X(Cast_int32_float32, F, I, a)                                                                          \
  X(Cast_bfloat16_float32, U, U, a << 16)                                                                 \
  X(Cast_float32_bfloat16, U, U, a << 1 > 0xff000000 ? 0x7fc0 : (a + 0x7fff + (a >> 16 & 1)) >> 16)
// clang-format on

#define AS_NUMBER(name, ...) name,
#define AS_NAME(name, ...) #name,
enum { Load, Store, OPERATIONS(AS_NUMBER) OPERATION_COUNT };
static const char *const NAMES[] = {"Load", "Store", OPERATIONS(AS_NAME)};

int fused_operation(const char *name) {
  for (int operation = 0; operation < OPERATION_COUNT; operation++) {
    if (strcmp(name, NAMES[operation]) == 0) return operation;
  }
  return -1;
}

#define INLINE static inline __attribute__((always_inline))
// A result may be written over an operand, but only element for element.
#define EACH _Pragma("GCC ivdep") for (size_t at = 0; at < count; at++)

INLINE void load_run(U *to, const void *array, size_t width, size_t first, size_t stride, size_t count) {
  const uint8_t *bytes = (const uint8_t *)array + first;
  const uint16_t *halves = (const uint16_t *)array + first;
  const U *words = (const U *)array + first;
  if (stride == 0) {
    uint32_t word = width == 4 ? *words : width == 2 ? *halves : *bytes;
    EACH to[at] = word;
  } else if (width == 4) {
    EACH to[at] = words[at];
  } else if (width == 2) {
    EACH to[at] = halves[at];
  } else {
    EACH to[at] = bytes[at];
  }
}

INLINE void load(const Instruction *step, U *to, const void *array, size_t start, size_t count) {
  size_t index[MAX_RANK], first = step->offset, inner = step->rank - 1;
  for (size_t axis = step->rank; axis-- > 0; start /= step->sizes[axis]) {
    index[axis] = start % step->sizes[axis];
    first += index[axis] * step->strides[axis];
  }
  while (count > 0) {
    size_t left = step->sizes[inner] - index[inner], run = left < count ? left : count;
    load_run(to, array, step->width, first, step->strides[inner], run);
    to += run;
    count -= run;
    first -= index[inner] * step->strides[inner];
    index[inner] = 0;
    for (size_t axis = inner; axis-- > 0;) {
      first += step->strides[axis];
      if (++index[axis] < step->sizes[axis]) break;
      first -= index[axis] * step->strides[axis];
      index[axis] = 0;
    }
  }
}

INLINE void store(void *array, size_t width, const U *from, size_t start, size_t count) {
  if (width == 2) {
    EACH((uint16_t *)array)[start + at] = from[at];
  } else {
    EACH((uint8_t *)array)[start + at] = from[at];
  }
}

typedef struct {
  const Session *session;
  void *const *arrays;
} Work;

#define AS_CASE(name, Result, Operand, formula)                                                               \
  case name:                                                                                                  \
    EACH {                                                                                                    \
      __attribute__((unused)) Operand a = ((Operand *)x)[at], b = ((Operand *)y)[at], c = ((Operand *)z)[at]; \
      ((Result *)to)[at] = formula;                                                                           \
    }                                                                                                         \
    break;

INLINE void run_chunk(const Work *work, size_t chunk) {
  const FusedKernel *kernel = work->session->fused;
  void *const *arrays = work->arrays;
  size_t ports = work->session->port_count, first = chunk * CHUNK;
  U registers[kernel->register_count + 1][TILE] __attribute__((aligned(64)));
  for (size_t start = first; start < first + CHUNK && start < kernel->length; start += TILE) {
    size_t count = kernel->length - start < TILE ? kernel->length - start : TILE;
#define SLOT(number) ((number) < ports ? (U *)arrays[number] + start : registers[(number)-ports])
    for (size_t next = start == first ? 0 : kernel->setup_count; next < kernel->count; next++) {
      const Instruction *step = &kernel->instructions[next];
      if (step->operation == Load) {
        load(step, SLOT(step->to), arrays[step->from[0]], start, count);
      } else if (step->operation == Store) {
        store(arrays[step->to], step->width, SLOT(step->from[0]), start, count);
      } else {
        U *to = SLOT(step->to), *x = SLOT(step->from[0]), *y = SLOT(step->from[1]), *z = SLOT(step->from[2]);
        switch (step->operation) { OPERATIONS(AS_CASE) }
      }
    }
  }
}

static void run_baseline(void *work, size_t chunk) { run_chunk(work, chunk); }
#ifdef __x86_64__
__attribute__((target("avx2"))) static void run_avx2(void *work, size_t chunk) { run_chunk(work, chunk); }
__attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"))) static void run_avx512(void *work, size_t chunk) {
  run_chunk(work, chunk);
}
#endif

char *fused_run(const Session *session, void *const *arrays) {
  Task *task = run_baseline;
#ifdef __x86_64__
  if (strcmp(vector_instructions(), "avx2") == 0) task = run_avx2;
  if (strcmp(vector_instructions(), "avx512") == 0) task = run_avx512;
#endif
  return parallel_for(task, &(Work){session, arrays}, (session->fused->length + CHUNK - 1) / CHUNK);
}

static bool holds(const Session *session, size_t port, size_t elements, size_t width) {
  return port < session->port_count && elements * width <= session->ports[port].bytes;
}

static bool is_slot(const Session *session, size_t slot) {
  if (slot < session->port_count) return holds(session, slot, session->fused->length, sizeof(U));
  return slot - session->port_count < session->fused->register_count;
}

static bool is_sound(const Session *session, const Instruction *step) {
  size_t length = session->fused->length, width = step->width;
  if (step->operation == Store) {
    return (width == 1 || width == 2) && holds(session, step->to, length, width) && is_slot(session, step->from[0]);
  }
  if (step->operation < 0 || !is_slot(session, step->to)) return false;
  if (step->operation != Load) {
    return is_slot(session, step->from[0]) && is_slot(session, step->from[1]) && is_slot(session, step->from[2]);
  }
  if (step->rank < 1 || step->rank > MAX_RANK || step->strides[step->rank - 1] > 1) return false;
  size_t elements = 1, last = step->offset;
  for (size_t axis = 0; axis < step->rank; axis++) {
    elements *= step->sizes[axis];
    last += (step->sizes[axis] - 1) * step->strides[axis];
  }
  return (width == 1 || width == 2 || width == 4) && elements == length &&
         holds(session, step->from[0], last + 1, width);
}

bool fused_is_sound(const Session *session) {
  const FusedKernel *kernel = session->fused;
  for (size_t at = 0; at < kernel->count; at++) {
    if (!is_sound(session, &kernel->instructions[at])) return false;
  }
  return kernel->register_count <= MAX_REGISTERS;
}
