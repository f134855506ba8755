#include "vulkan.h"

#include <dlfcn.h>
#include <stdint.h>

// The parts of vulkan_core.h that this needs.
enum { INSTANCE_CREATE_INFO = 1, DEVICE_TYPE_CPU = 4, MAX_ADAPTERS = 64 };

typedef struct {
  int32_t type;
  const void *next;
  uint32_t flags;
  const void *application;
  uint32_t layer_count;
  const char *const *layers;
  uint32_t extension_count;
  const char *const *extensions;
} InstanceCreateInfo;

typedef struct {
  uint32_t api_version, driver_version, vendor, device, type;
  char name[256];
  // More than the limits and other fields that follow.
  uint64_t rest[128];
} DeviceProperties;

void vulkan_list_adapters(void (*report)(void *context, const char *name, bool is_software), void *context) {
  void *loader = dlopen("libvulkan.so.1", RTLD_NOW);
  if (!loader) return;
  int32_t (*create)(const InstanceCreateInfo *, void *, void **) = dlsym(loader, "vkCreateInstance");
  int32_t (*enumerate)(void *, uint32_t *, void **) = dlsym(loader, "vkEnumeratePhysicalDevices");
  void (*describe)(void *, DeviceProperties *) = dlsym(loader, "vkGetPhysicalDeviceProperties");
  void (*destroy)(void *, void *) = dlsym(loader, "vkDestroyInstance");
  void *instance, *adapters[MAX_ADAPTERS];
  if (!create || !enumerate || !describe || !destroy) return;
  if (create(&(InstanceCreateInfo){.type = INSTANCE_CREATE_INFO}, 0, &instance) != 0) return;
  uint32_t count = MAX_ADAPTERS;
  if (enumerate(instance, &count, adapters) < 0) count = 0;
  for (uint32_t at = 0; at < count; at++) {
    DeviceProperties properties;
    describe(adapters[at], &properties);
    report(context, properties.name, properties.type == DEVICE_TYPE_CPU);
  }
  destroy(instance, 0);
}
