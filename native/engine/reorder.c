#include "reorder.h"

#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include "threads.h"

// In blocks. A tile is read and written in pieces that are long enough for the processor to fetch ahead.
enum { TILE_ROWS = 16, TILE_COLUMNS = 64, TILES_PER_TASK = 8 };
// A larger result would not stay in the cache, so it is written past it, which saves reading the target first.
enum { MOST_CACHED_BYTES = 1 << 20 };

typedef struct {
  Reorder shape;
  const float *source;
  float *target;
  size_t tiles_down, tiles_across;
  bool bypasses_cache;
} Work;

static inline void move_block(float *to, const float *from, bool bypasses_cache) {
#ifdef __x86_64__
  if (bypasses_cache) {
    for (int at = 0; at < BLOCK_FLOATS; at += 4) _mm_stream_ps(to + at, _mm_loadu_ps(from + at));
    return;
  }
#endif
  memcpy(to, from, BLOCK_FLOATS * sizeof *to);
}

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

static size_t tile_count(const Work *work) { return work->shape.stack * work->tiles_down * work->tiles_across; }

static void move_tiles(void *context, size_t task) {
  const Work work = *(const Work *)context;
  size_t rows = work.shape.rows, columns = work.shape.columns;
  for (size_t tile = task * TILES_PER_TASK; tile < least((task + 1) * TILES_PER_TASK, tile_count(&work)); tile++) {
    size_t top = tile % work.tiles_down * TILE_ROWS, left = tile / work.tiles_down % work.tiles_across * TILE_COLUMNS;
    size_t first = tile / work.tiles_down / work.tiles_across * rows * columns;
    for (size_t column = left; column < least(left + TILE_COLUMNS, columns); column++) {
      for (size_t row = top; row < least(top + TILE_ROWS, rows); row++) {
        move_block(work.target + (first + column * rows + row) * BLOCK_FLOATS,
                   work.source + (first + row * columns + column) * BLOCK_FLOATS, work.bypasses_cache);
      }
    }
  }
#ifdef __x86_64__
  _mm_sfence();
#endif
}

char *reorder_run(Reorder shape, const void *source, void *target) {
  size_t bytes = shape.stack * shape.rows * shape.columns * BLOCK_FLOATS * sizeof(float);
  Work work = {shape,
               source,
               target,
               .tiles_down = (shape.rows + TILE_ROWS - 1) / TILE_ROWS,
               .tiles_across = (shape.columns + TILE_COLUMNS - 1) / TILE_COLUMNS,
               .bypasses_cache = bytes > MOST_CACHED_BYTES && (uintptr_t)target % 16 == 0};
  return parallel_for(move_tiles, &work, (tile_count(&work) + TILES_PER_TASK - 1) / TILES_PER_TASK);
}
