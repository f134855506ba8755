// ScatterElements that adds, as in an embedding's gradient. ONNX Runtime's takes five times as long, or more.
// It adds updates of [outer, count, inner] to data of [outer, length, inner], in order, at int32 indices into `length`.
#include <string.h>

#include "kernels.h"

enum { DATA, INDICES, UPDATES, RESULT, PORT_COUNT };
enum { OUTER, LENGTH, COUNT, INNER };

static bool fits(const Session *session) {
  const size_t *sizes = session->sizes;
  const Port *ports = session->ports;
  size_t line = sizes[OUTER] * sizes[INNER] * sizeof(float);
  return session->port_count == PORT_COUNT && ports[DATA].bytes == line * sizes[LENGTH] &&
         ports[RESULT].bytes == ports[DATA].bytes && ports[UPDATES].bytes == line * sizes[COUNT] &&
         ports[INDICES].bytes == ports[UPDATES].bytes;
}

static char *run(const Session *session, void *const *arrays) {
  size_t length = session->sizes[LENGTH], count = session->sizes[COUNT], inner = session->sizes[INNER];
  const int32_t *indices = arrays[INDICES];
  const float *updates = arrays[UPDATES];
  float *result = arrays[RESULT];
  if (result != arrays[DATA]) memcpy(result, arrays[DATA], session->ports[RESULT].bytes);
  for (size_t outer = 0; outer < session->sizes[OUTER]; outer++, result += length * inner) {
    for (size_t row = 0; row < count; row++, indices += inner, updates += inner) {
      for (size_t at = 0; at < inner; at++) {
        size_t index = indices[at] < 0 ? indices[at] + length : (size_t)indices[at];
        if (index >= length) return strdup("an index of a scatter is out of range");
        result[index * inner + at] += updates[at];
      }
    }
  }
  return NULL;
}

const Kernel SCATTER_ADD = {"scatterAdd", fits, run};
