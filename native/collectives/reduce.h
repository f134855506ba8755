// Element-wise reductions. src/worker/collectives/executors/reduce.ts gives the same bits without the addon.
#pragma once
#include <stddef.h>

// Both in the order of src/worker/collectives/call.ts.
enum { FLOAT32, FLOAT64, FLOAT16, BFLOAT16, INT32, INT64, UINT8, TYPE_COUNT };
enum { SUM, AVG, MIN, MAX, PRODUCT, OP_COUNT };

// `target` may be `local`. AVG adds, then divides by `divisor`.
typedef void (*Reducer)(int op, void *target, const void *local, const void *incoming, size_t bytes, int divisor);

extern const size_t element_bytes[TYPE_COUNT];

// The widest version that this processor runs.
Reducer reducer_for(int type);
const char *vector_instructions(void);
