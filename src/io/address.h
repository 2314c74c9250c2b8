#pragma once

#include <cstdint>
#include <string>

namespace flowproof {

// As Open vSwitch spells them: tcp:IP[:PORT], ssl:IP[:PORT] and unix:PATH to dial; ptcp:[PORT][:IP], pssl:[PORT][:IP]
// and punix:PATH to listen. IPv6 addresses go in brackets. Without an IP, a listener is on loopback.
struct Address {
  bool listens = false;
  bool is_unix = false;
  bool uses_tls = false;
  std::string host;  // or path
  uint16_t port = 0;
  std::string text;
};

// Both throw Error.
Address parse_dial_address(const std::string& text);
Address parse_listen_address(const std::string& text);
// "IP:PORT", or a port alone for loopback. Throws Error.
Address parse_endpoint(const std::string& text);
bool is_loopback(const std::string& host);

}  // namespace flowproof
