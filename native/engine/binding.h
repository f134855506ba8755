// What the engine's Node-API functions for the CPU and for GPUs share.
#pragma once
#include <stdlib.h>

#include "../napi.h"
#include "onnx-runtime.h"

static inline napi_value throw_problem(napi_env env, char *problem) {
  napi_throw_error(env, NULL, problem);
  free(problem);
  return NULL;
}

static inline uint32_t length_of(napi_env env, napi_value list) {
  uint32_t length = 0;
  napi_get_array_length(env, list, &length);
  return length;
}

static inline napi_value item_of(napi_env env, napi_value list, uint32_t index) {
  napi_value item = NULL;
  napi_get_element(env, list, index, &item);
  return item;
}

static inline napi_value field_of(napi_env env, napi_value object, const char *name) {
  napi_value field = NULL;
  napi_get_named_property(env, object, name, &field);
  return field;
}

// Reads (model, ports, input count), and gives a session that is not open yet, or throws and gives NULL.
Session *read_session(napi_env env, const napi_value *args);
// Hands the session to JavaScript, or frees it and throws if there is a problem.
napi_value give_session(napi_env env, Session *session, char *problem);

void export_gpu_functions(napi_env env, napi_value exports);
