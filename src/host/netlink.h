// Requests to the kernel, and its news, by netlink. A socket stays with the network namespace in which it was made.
#pragma once

#include <algorithm>
#include <cstring>
#include <functional>

#include "base/bytes.h"
#include "base/descriptor.h"

namespace flowproof::host {

// What `bytes` is too short for is zero.
template <class Plain>
Plain read_plain(ByteView bytes) {
  Plain value{};
  if (!bytes.empty()) std::memcpy(&value, bytes.data(), std::min(bytes.size(), sizeof value));
  return value;
}

template <class Plain>
ByteView bytes_of_plain(const Plain& value) {
  return {reinterpret_cast<const uint8_t*>(&value), sizeof value};
}

class NetlinkAttributes {
 public:
  // They start after a header of `skip` bytes.
  explicit NetlinkAttributes(ByteView bytes, size_t skip = 0);

  // Empty if there is none.
  ByteView get(uint16_t type) const;
  bool has(uint16_t type) const { return !get(type).empty(); }
  uint32_t number(uint16_t type) const { return read_plain<uint32_t>(get(type)); }
  std::string text(uint16_t type) const;
  NetlinkAttributes nested(uint16_t type) const { return NetlinkAttributes(get(type)); }

 private:
  ByteView bytes_;
};

// A message's body: a header, if it has one, and attributes.
class NetlinkBody {
 public:
  explicit NetlinkBody(ByteView header = {});

  NetlinkBody& add(uint16_t type, ByteView value);
  NetlinkBody& add_number(uint16_t type, uint32_t value) { return add(type, bytes_of_plain(value)); }
  NetlinkBody& add_text(uint16_t type, const std::string& value);
  NetlinkBody& add_nested(uint16_t type, const NetlinkBody& inner);
  ByteView bytes() const { return bytes_; }

 private:
  Bytes bytes_;
};

class Netlink {
 public:
  using Reader = std::function<void(uint16_t type, ByteView body)>;

  // `groups` is a mask of the news to hear. If the socket cannot be had, each request fails.
  explicit Netlink(int protocol, uint32_t groups = 0);

  // Returns 0, or an errno value.
  int ask(uint16_t type, uint16_t flags, const NetlinkBody& body, const Reader& reader = {});
  int dump(uint16_t type, const NetlinkBody& body, const Reader& reader);
  // Never waits. False if some news was lost.
  bool read_news(const Reader& reader);
  int descriptor() const { return socket_.get(); }

 private:
  int exchange(uint16_t type, uint16_t flags, const NetlinkBody& body, const Reader& reader);

  Descriptor socket_;
  int failure_ = 0;
  uint32_t sequence_ = 0;
};

}  // namespace flowproof::host
