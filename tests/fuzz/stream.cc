// Feeds bytes from both sides into a relay whose monitor is at work on a small network.
#include "support/simulation.h"

// The input is messages, each with its header. The top bit of the version says which side sends it; a length that is
// too short or too long reaches the relay as it is.
// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer chooses the name
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace flowproof;
  using namespace std::chrono_literals;
  testing::Simulation network(1, "none", 0ms, 1);
  network.run(20ms);
  Relay& relay = network.hub().relay;
  for (ByteView rest(data, size); rest.size() >= openflow::kHeaderSize;) {
    const size_t length = std::clamp(openflow::length_of(rest), openflow::kHeaderSize, rest.size());
    Bytes message;
    append(message, rest.first(length));
    rest = rest.subspan(length);
    const bool from_switch = (message[0] & 0x80) != 0;
    message[0] &= 0x7f;
    if (!(from_switch ? relay.from_switch(message, network.now()) : relay.from_controller(message, network.now())))
      break;
    network.run(1ms);
  }
  network.run(10ms);
  relay.close(network.now());
  network.run(2ms);
  return 0;
}
