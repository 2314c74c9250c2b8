// The one way in which our BPF programs get onto devices. They stay there until they are taken off, even if we are
// killed. Everything here is about the calling thread's network namespace.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/descriptor.h"

namespace flowproof::host {

enum class Side : uint8_t { kIngress, kEgress };

enum class AttachMethod : uint8_t {
  kTcx,     // Linux 6.6. It is in nobody's way, but each removal waits some 10 ms, and only one can wait at a time
  kClsact,  // it takes the place of the queueing discipline that ingress policing needs
};

// False too if FLOWPROOF_ATTACH is "clsact".
bool can_use_tcx();

// Its name begins with "flowproof_", and settles its place: the port hooks run first, then the tagger's "leave", then
// its "enter", then other people's programs.
struct Program {
  // The descriptor stays the caller's.
  explicit Program(int loaded);

  int descriptor = -1;
  uint32_t id = 0;
  std::string name;
};

// Tells other runs that a program is no leftover, for as long as this lives.
class ProgramClaim {
 public:
  explicit ProgramClaim(const Program& program);

 private:
  Descriptor socket_;
};

// Takes the place of an unclaimed program of the same name, if there is one. Throws std::system_error.
void attach(int device, Side side, AttachMethod method, const Program& program);
// The device or the program may be gone.
void detach(int device, Side side, AttachMethod method, const Program& program);

enum class Standing : uint8_t { kFirst, kOvertaken, kMissing };
// Our other programs do not count as ahead: they pass on whatever is not theirs.
Standing standing_of(int device, Side side, AttachMethod method, const Program& program);
bool has_foreign_tcx_program(int device, Side side);

// Does nothing if the device's one place for XDP is taken by a claimed or a foreign program.
void attach_xdp(int device, const Program& program);
void detach_xdp(int device, const Program& program);

// Leftovers are unclaimed port hooks. Under tcx and XDP, only CAP_SYS_ADMIN can tell them from foreign programs.
bool has_leftovers(int device);
void clear_leftovers(int device);

}  // namespace flowproof::host
