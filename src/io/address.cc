#include "io/address.h"

#include <arpa/inet.h>
#include <sys/un.h>

#include <array>

#include "base/error.h"
#include "base/text.h"

namespace flowproof {
namespace {

constexpr uint16_t kOpenFlowPort = 6653;

[[noreturn]] void refuse(const Address& address, std::string_view cause) {
  throw Error(fmt::format("\"{}\": {}", printable(address.text), cause));
}

void set_host(Address& address, const std::string& host) {
  address.host = (address.listens && host.empty()) || host == "localhost" ? "127.0.0.1" : host;
  if (host.starts_with('[') && host.ends_with(']')) address.host = host.substr(1, host.size() - 2);
  in6_addr parsed{};
  if (inet_pton(AF_INET, address.host.c_str(), &parsed) != 1 && inet_pton(AF_INET6, address.host.c_str(), &parsed) != 1)
    refuse(address, fmt::format("\"{}\" is not an IP address", printable(address.host)));
}

void set_port(Address& address, std::optional<uint64_t> number) {
  if (!number || *number > UINT16_MAX || (*number == 0 && !address.listens))
    refuse(address, "the port must be a number up to 65535");
  address.port = static_cast<uint16_t>(*number);
}

Address parse(const std::string& text, bool listens) {
  const size_t colon = text.find(':');
  const std::string_view scheme = std::string_view(text).substr(0, colon);
  const std::string prefix = listens ? "p" : "";
  Address address{
      .listens = listens, .is_unix = scheme == prefix + "unix", .uses_tls = scheme == prefix + "ssl", .text = text};
  if (colon == std::string::npos || (!address.is_unix && !address.uses_tls && scheme != prefix + "tcp")) {
    refuse(address, listens ? "expected ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH"
                            : "expected tcp:IP:PORT, ssl:IP:PORT or unix:PATH");
  }
  const std::string rest = text.substr(colon + 1);
  if (address.is_unix) {
    if (rest.empty() || rest.size() >= sizeof(sockaddr_un::sun_path))
      refuse(address, "a socket's path must have 1 to 107 bytes");
    address.host = rest;
    return address;
  }
  const size_t split = listens ? rest.find(':') : rest.find(':', rest.starts_with('[') ? rest.find(']') : 0);
  const std::string first = rest.substr(0, split);
  const std::string second = split == std::string::npos ? "" : rest.substr(split + 1);
  const std::string& port = listens ? first : second;
  set_host(address, listens ? second : first);
  set_port(address, port.empty() ? kOpenFlowPort : parse_number(port));
  return address;
}

}  // namespace

Address parse_dial_address(const std::string& text) { return parse(text, false); }
Address parse_listen_address(const std::string& text) { return parse(text, true); }

Address parse_endpoint(const std::string& text) {
  Address address{.listens = true, .text = text};
  const size_t colon = text.rfind(':');
  set_host(address, colon == std::string::npos ? "" : text.substr(0, colon));
  set_port(address, parse_number(text.substr(colon + 1)));
  return address;
}

bool is_loopback(const std::string& host) {
  constexpr uint8_t kLoopbackNetwork = 127;
  std::array<uint8_t, 4> ipv4{};
  in6_addr ipv6{};
  if (inet_pton(AF_INET, host.c_str(), ipv4.data()) == 1) return ipv4[0] == kLoopbackNetwork;
  return inet_pton(AF_INET6, host.c_str(), &ipv6) == 1 && IN6_IS_ADDR_LOOPBACK(&ipv6);
}

}  // namespace flowproof
