// Swaps the rows and columns of [stack, rows, columns, one block of 16 floats], which is how a matrix enters and leaves
// ONNX Runtime's blocked kernels. Its ReorderInput and ReorderOutput take twice as long over large arrays.
#include "../uncached.h"
#include "kernels.h"
#include "threads.h"

enum { STACK, ROWS, COLUMNS };
enum { BLOCK_FLOATS = 16 };
// In blocks. A tile is read and written in pieces that are long enough for the processor to fetch ahead.
enum { TILE_ROWS = 16, TILE_COLUMNS = 64, TILES_PER_TASK = 8 };
enum { MOST_CACHED_BYTES = 1 << 20 };

typedef struct {
  const float *source;
  float *target;
  size_t rows, columns, tiles_down, tiles_across, tile_count;
  bool bypasses_cache;
} Work;

static inline void move_block(float *to, const float *from, bool bypasses_cache) {
  if (bypasses_cache)
    write_line_uncached(to, from);
  else
    memcpy(to, from, BLOCK_FLOATS * sizeof *to);
}

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

static void move_tiles(void *context, size_t task) {
  const Work work = *(const Work *)context;
  size_t rows = work.rows, columns = work.columns;
  for (size_t tile = task * TILES_PER_TASK; tile < least((task + 1) * TILES_PER_TASK, work.tile_count); tile++) {
    size_t top = tile % work.tiles_down * TILE_ROWS, left = tile / work.tiles_down % work.tiles_across * TILE_COLUMNS;
    size_t first = tile / work.tiles_down / work.tiles_across * rows * columns;
    for (size_t column = left; column < least(left + TILE_COLUMNS, columns); column++) {
      for (size_t row = top; row < least(top + TILE_ROWS, rows); row++) {
        move_block(work.target + (first + column * rows + row) * BLOCK_FLOATS,
                   work.source + (first + row * columns + column) * BLOCK_FLOATS, work.bypasses_cache);
      }
    }
  }
  finish_uncached();
}

static bool fits(const Session *session) {
  const size_t *sizes = session->sizes;
  size_t bytes = sizes[STACK] * sizes[ROWS] * sizes[COLUMNS] * BLOCK_FLOATS * sizeof(float);
  return session->port_count == 2 && session->ports[0].bytes == bytes && session->ports[1].bytes == bytes;
}

static char *run(const Session *session, void *const *arrays) {
  Work work = {arrays[0], arrays[1], .rows = session->sizes[ROWS], .columns = session->sizes[COLUMNS]};
  work.tiles_down = (work.rows + TILE_ROWS - 1) / TILE_ROWS;
  work.tiles_across = (work.columns + TILE_COLUMNS - 1) / TILE_COLUMNS;
  work.tile_count = session->sizes[STACK] * work.tiles_down * work.tiles_across;
  work.bypasses_cache = session->ports[1].bytes > MOST_CACHED_BYTES && (uintptr_t)work.target % 16 == 0;
  return parallel_for(move_tiles, &work, (work.tile_count + TILES_PER_TASK - 1) / TILES_PER_TASK);
}

const Kernel REORDER = {"reorder", fits, run};
