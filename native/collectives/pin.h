// Keeps an ArrayBuffer's memory allocated while a call uses it. A reference to the buffer is not enough: transferring
// it hands the memory to another buffer, which may be collected at once. Node-API has no call for this, so we look up
// V8's own. Where that is not possible, JavaScript gives calls copies of their arrays.
#pragma once
#include <stdbool.h>

typedef struct Pin Pin;

bool can_pin(void);
// `array_buffer` is a napi_value. Gives NULL if there is nothing to keep, or no way to.
Pin *pin(void *array_buffer);
// May be called on any thread, and with NULL.
void unpin(Pin *pin);
