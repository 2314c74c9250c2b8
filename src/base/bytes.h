#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace flowproof {

using Bytes = std::vector<uint8_t>;
using ByteView = std::span<const uint8_t>;

// Big-endian integers of up to eight bytes. The caller checks the bounds.
inline uint64_t load_be(ByteView bytes, size_t at, size_t size) {
  uint64_t value = 0;
  for (size_t i = 0; i < size; ++i) value = value << 8 | bytes[at + i];
  return value;
}
inline void store_be(std::span<uint8_t> bytes, size_t at, size_t size, uint64_t value) {
  for (size_t i = size; i-- > 0; value >>= 8) bytes[at + i] = static_cast<uint8_t>(value);
}
inline void append(Bytes& bytes, ByteView more) { bytes.insert(bytes.end(), more.begin(), more.end()); }

inline void append_hex(std::string& text, ByteView bytes) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  const size_t start = text.size();
  text.resize(start + (2 * bytes.size()));
  char* out = text.data() + start;
  for (const uint8_t byte : bytes) {
    *out++ = kDigits[byte >> 4];
    *out++ = kDigits[byte & 15];
  }
}
inline std::string to_hex(ByteView bytes) {
  std::string text;
  append_hex(text, bytes);
  return text;
}

}  // namespace flowproof
