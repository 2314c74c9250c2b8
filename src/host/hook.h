// One of the tagger's programs on one side of a device.
#pragma once

#include "host/attach.h"
#include "host/port_list.h"

namespace flowproof::tagger {

class Hook {
 public:
  // Replaces what a killed run has left. `program` must outlive it. Throws Error.
  Hook(Device device, host::Side side, int program);
  Hook(const Hook&) = delete;
  Hook& operator=(const Hook&) = delete;
  ~Hook();

 private:
  Device device_;
  host::Side side_;
  host::AttachMethod method_;
  host::Program program_;
};

// Throws Error.
unsigned mtu_of(const Device& device);

}  // namespace flowproof::tagger
