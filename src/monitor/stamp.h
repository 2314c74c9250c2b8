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
  uint32_t instance = 0;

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
  // Whether there is something like a stamp, perhaps another instance's.
  static bool has_marker(ByteView bytes);

 private:
  struct Cipher;
  std::shared_ptr<Cipher> cipher_;
  uint32_t instance_;
};

}  // namespace flowproof
