#include "pin.h"

#include <dlfcn.h>
#include <stdatomic.h>
#include <stddef.h>

// The control block of a std::shared_ptr, as libstdc++'s stable ABI lays it out.
struct Pin {
  const struct {
    void *destructors[2];
    void (*dispose)(Pin *), (*destroy)(Pin *);
  } * methods;
  atomic_int users, weak_users;
};

// A std::shared_ptr. C++ returns one through a hidden pointer, and the padding makes C do the same.
typedef struct {
  void *object;
  Pin *control;
  void *padding[2];
} SharedPointer;

// v8::ArrayBuffer::GetBackingStore
static SharedPointer (*get_backing_store)(void *array_buffer);

__attribute__((constructor)) static void find_v8(void) {
  // This name spells out libstdc++'s shared_ptr, so a Node that was built with another library does not have it.
  if (!dlsym(RTLD_DEFAULT, "_ZN2v811ArrayBuffer3NewEPNS_7IsolateESt10shared_ptrINS_12BackingStoreEE")) return;
#ifndef WITHOUT_PINS
  get_backing_store = dlsym(RTLD_DEFAULT, "_ZN2v811ArrayBuffer15GetBackingStoreEv");
#endif
}

bool can_pin(void) { return get_backing_store; }

Pin *pin(void *array_buffer) { return get_backing_store ? get_backing_store(array_buffer).control : NULL; }

void unpin(Pin *pin) {
  if (!pin || atomic_fetch_sub(&pin->users, 1) > 1) return;
  pin->methods->dispose(pin);
  if (atomic_fetch_sub(&pin->weak_users, 1) == 1) pin->methods->destroy(pin);
}
