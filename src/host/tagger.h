// Puts the tagging programs on ports, and sends their reports to a monitor.
#pragma once

#include <memory>

#include "base/time.h"
#include "host/port_list.h"
#include "io/address.h"

namespace flowproof::tagger {

struct TaggerOptions {
  std::vector<TaggedPort> ports;
  Address collector;
  std::string secret;  // the same on every machine; empty for a random one
  unsigned filter_bits = 32;
  unsigned hop_limit = 16;
  Duration interval = std::chrono::milliseconds(100);
};

// Works on a thread of its own for as long as it lives.
class Tagger {
 public:
  // Throws Error, and leaves the ports as they were if it does.
  explicit Tagger(const TaggerOptions& options);
  Tagger(const Tagger&) = delete;
  Tagger& operator=(const Tagger&) = delete;
  ~Tagger();

 private:
  class State;
  std::unique_ptr<State> state_;
};

}  // namespace flowproof::tagger
