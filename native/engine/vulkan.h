// Asks the Vulkan loader which adapters it has, since ONNX Runtime does not say which one WebGPU runs on.
#pragma once
#include <stdbool.h>

// Reports none if there is no loader or no driver.
void vulkan_list_adapters(void (*report)(void *context, const char *name, bool is_software), void *context);
