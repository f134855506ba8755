// Swaps the two outer axes of [stack, rows, columns, one block of 16 floats], which is how a matrix enters and leaves
// ONNX Runtime's blocked kernels. Its own ReorderInput and ReorderOutput take twice as long over large arrays.
#pragma once
#include <stddef.h>

enum { BLOCK_FLOATS = 16 };

typedef struct {
  size_t stack, rows, columns;
} Reorder;

// Gives NULL, or a message that the caller frees.
char *reorder_run(Reorder shape, const void *source, void *target);
