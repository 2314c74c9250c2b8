// Feeds a controller's messages, and frames, to one switch of the model checker.
#include "base/error.h"
#include "modelcheck/frames.h"
#include "modelcheck/switch_step.h"
#include "openflow/wire.h"

// The input is messages, each with its header. If the top bit of the version is set, the body is a frame instead.
// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer chooses the name
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace flowproof;
  using namespace flowproof::check;
  if (size == 0) return 0;
  World world({.topology = {.switches = {"s1"}},
               .hosts = {{.name = "h1", .mac = 1, .places = {{0, 1}}}, {.name = "h2", .mac = 2, .places = {{0, 2}}}},
               .version = (data[0] & 0x7f) == openflow::kVersion10 ? openflow::kVersion10 : openflow::kVersion13});
  Id state = initial_switch(world, 0);
  for (ByteView rest(data, size); rest.size() >= openflow::kHeaderSize;) {
    const size_t length = std::clamp<size_t>(openflow::length_of(rest), openflow::kHeaderSize, rest.size());
    Bytes message(rest.begin(), rest.begin() + static_cast<ptrdiff_t>(length));
    rest = rest.subspan(length);
    store_be(message, 2, 2, length);
    const Bytes frame(message.begin() + openflow::kHeaderSize, message.end());
    const Id packet =
        frame.size() < kEthernetHeaderSize ? 0 : world.catalog.packets.add({.frame = world.catalog.bytes.add(frame)});
    try {
      const Effects effects = SwitchStep::every_way(world, 0, state, [&](SwitchStep& step) {
        if ((message[0] & 0x80) == 0) {
          step.obey({.content = world.catalog.bytes.add(message), .packet = packet});
        } else if (packet != 0) {
          step.receive(1, packet);
          is_copy_of(numbered(answer_to(frame, 2, 0).value_or(frame), 1, 1), frame);
        }
      });
      state = effects.back().next;
    } catch (const Error&) {
      // What the model lacks ends a check.
      break;
    }
  }
  return 0;
}
