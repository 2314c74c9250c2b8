// The payload of every packet that we send: a marker, our instance, a serial number, and a keyed hash of the last two,
// so that no host can make up a packet that we would take for ours.
#pragma once

#include <array>
#include <memory>
#include <optional>

#include "base/bytes.h"

namespace flowproof {

struct StampKey {
  std::array<uint8_t, 16> secret{};
  std::array<uint8_t, 16> hook_key{};  // by which the hooks on local ports know our probes
  uint32_t instance = 0;
  bool clustered = false;  // other instances, with keys of their own, send packets through our switches too

  static StampKey random();
};

// One for each thread.
class Stamper {
 public:
  using Stamp = std::array<uint8_t, 28>;

  explicit Stamper(const StampKey& key);
  Stamp stamp(uint64_t serial);
  // The serial number of the genuine stamp among `bytes`, if there is one.
  std::optional<uint64_t> find(ByteView bytes);
  // Whether the packet is to be kept from the controller.
  bool claims(ByteView bytes) { return clustered_ ? instance_in(bytes).has_value() : find(bytes).has_value(); }
  // If there is something like a stamp, whose it says that it is.
  static std::optional<uint32_t> instance_in(ByteView bytes);

 private:
  struct Cipher;
  std::shared_ptr<Cipher> cipher_;
  uint32_t instance_;
  bool clustered_;
};

}  // namespace flowproof
