// Writing past the cache. It saves reading the target first, which pays for results that are too large to stay there.
#pragma once
#include <stdint.h>
#include <string.h>
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

// Copies 64 bytes, to an address that is a multiple of 16. Call `finish_uncached` before another thread reads them.
static inline void write_line_uncached(void *to, const void *from) {
#ifdef __x86_64__
  for (int at = 0; at < 16; at += 4) _mm_stream_ps((float *)to + at, _mm_loadu_ps((const float *)from + at));
#else
  memcpy(to, from, 64);
#endif
}

static inline void finish_uncached(void) {
#ifdef __x86_64__
  _mm_sfence();
#endif
}

// As memcpy.
static inline void copy_uncached(char *to, const char *from, size_t bytes) {
  size_t misalignment = -(uintptr_t)to & 63, done = misalignment < bytes ? misalignment : bytes;
  memcpy(to, from, done);
  for (; done + 64 <= bytes; done += 64) write_line_uncached(to + done, from + done);
  memcpy(to + done, from + done, bytes - done);
  finish_uncached();
}
