// What every part of the addon needs in order to talk to JavaScript.
#pragma once
#define NAPI_VERSION 8
#include <errno.h>
#include <node_api.h>
#include <string.h>

#define ARGUMENTS(count)    \
  napi_value args[count];   \
  size_t arg_count = count; \
  napi_get_cb_info(env, info, &arg_count, args, NULL, NULL)

static inline napi_value throw_errno(napi_env env) {
  napi_throw_error(env, errno == EMFILE ? "EMFILE" : errno == ENFILE ? "ENFILE" : NULL, strerror(errno));
  return NULL;
}

static inline void *pointer_of(napi_env env, napi_value value) {
  void *pointer = NULL;
  napi_get_value_external(env, value, &pointer);
  return pointer;
}

static inline int32_t integer_of(napi_env env, napi_value value) {
  int32_t integer = -1;
  napi_get_value_int32(env, value, &integer);
  return integer;
}

static inline char *bytes_of(napi_env env, napi_value array, size_t *size) {
  static const size_t widths[] = {
      [napi_uint8_array] = 1,   [napi_uint16_array] = 2,   [napi_int32_array] = 4,    [napi_float32_array] = 4,
      [napi_float64_array] = 8, [napi_bigint64_array] = 8, [napi_biguint64_array] = 8};
  static char empty;
  napi_typedarray_type type = napi_uint8_array;
  size_t length = 0;
  void *data = NULL;
  napi_get_typedarray_info(env, array, &type, &length, &data, NULL, NULL);
  if (size) *size = type <= napi_biguint64_array ? length * widths[type] : 0;
  return data ? data : &empty;
}

static inline napi_value external(napi_env env, void *pointer) {
  napi_value value = NULL;
  napi_create_external(env, pointer, NULL, NULL, &value);
  return value;
}
