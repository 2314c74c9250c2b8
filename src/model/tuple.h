// What a connection tracker knows a packet by.
#pragma once

#include "model/header.h"

namespace flowproof {

namespace ip {
constexpr uint8_t kEchoReply = 0;
constexpr uint8_t kEchoReplyV6 = 129;
constexpr uint16_t kFin = 0x001;
constexpr uint16_t kReset = 0x004;
constexpr uint16_t kPush = 0x008;
constexpr uint16_t kAck = 0x010;
}  // namespace ip

struct Tuple {
  using Address = std::array<uint64_t, 2>;  // the low half first

  Address source{};
  Address destination{};
  uint16_t source_port = 0;       // of ICMP, the type
  uint16_t destination_port = 0;  // and the code
  uint8_t protocol = 0;
  bool ipv6 = false;

  // For an IP packet.
  static Tuple of(const Header& header);
  // Makes the header an IP packet with this tuple. Fields that it then lacks are left to make_valid().
  void write_to(Header& header) const;
  // As the fields ct_nw_src and so on.
  void write_as_original(Header& header) const;

  bool has_ports() const { return protocol == ip::kTcp || protocol == ip::kUdp; }
  bool is_icmp() const { return protocol == (ipv6 ? ip::kIcmpv6 : ip::kIcmp); }
  uint8_t echo_request() const { return ipv6 ? ip::kEchoRequestV6 : ip::kEchoRequest; }
  uint8_t echo_reply() const { return ipv6 ? ip::kEchoReplyV6 : ip::kEchoReply; }
  bool is_echo() const { return is_icmp() && (source_port == echo_request() || source_port == echo_reply()); }
  // An ICMP message that quotes another packet.
  bool is_error() const;
  // That of an answer.
  Tuple reversed() const;

  bool operator==(const Tuple&) const = default;
};

inline bool is_ip(const Header& header) {
  return header.get(field::kEthType) == eth::kIpv4 || header.get(field::kEthType) == eth::kIpv6;
}

}  // namespace flowproof
