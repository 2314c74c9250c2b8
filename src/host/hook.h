// One of our programs on one side of a device.
#pragma once

#include <cstdint>

#include "host/port_list.h"

namespace flowproof::tagger {

class Hook {
 public:
  enum class Side : uint8_t { kIngress, kEgress };

  // Of the programs on one side, the lowest `order` runs first. Replaces what a killed run has left. Throws Error.
  Hook(Device device, Side side, unsigned order, int program);
  Hook(const Hook&) = delete;
  Hook& operator=(const Hook&) = delete;
  ~Hook();

 private:
  Device device_;
  Side side_;
  unsigned order_;
};

// Throws Error.
unsigned mtu_of(const Device& device);

}  // namespace flowproof::tagger
