#include "proxy/address.h"

#include <arpa/inet.h>
#include <sys/un.h>

#include "base/error.h"
#include "base/text.h"

namespace flowproof {
namespace {

constexpr uint16_t kOpenFlowPort = 6653;

Address parse(const std::string& text, bool listens) {
  const auto wrong = [&](std::string_view cause) { return Error(fmt::format("\"{}\": {}", printable(text), cause)); };
  const size_t colon = text.find(':');
  const std::string_view scheme = std::string_view(text).substr(0, colon);
  const std::string prefix = listens ? "p" : "";
  Address address{
      .listens = listens, .is_unix = scheme == prefix + "unix", .uses_tls = scheme == prefix + "ssl", .text = text};
  if (colon == std::string::npos || (!address.is_unix && !address.uses_tls && scheme != prefix + "tcp")) {
    throw wrong(listens ? "expected ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH"
                        : "expected tcp:IP:PORT, ssl:IP:PORT or unix:PATH");
  }
  const std::string rest = text.substr(colon + 1);
  if (address.is_unix) {
    if (rest.empty() || rest.size() >= sizeof(sockaddr_un::sun_path))
      throw wrong("a socket's path must have 1 to 107 bytes");
    address.host = rest;
    return address;
  }
  const size_t split = listens ? rest.find(':') : rest.find(':', rest.starts_with('[') ? rest.find(']') : 0);
  const std::string first = rest.substr(0, split);
  const std::string second = split == std::string::npos ? "" : rest.substr(split + 1);
  const std::string& port = listens ? first : second;
  address.host = listens ? second : first;
  if ((listens && address.host.empty()) || address.host == "localhost") address.host = "127.0.0.1";
  if (address.host.starts_with('[') && address.host.ends_with(']'))
    address.host = address.host.substr(1, address.host.size() - 2);
  in6_addr parsed{};
  if (inet_pton(AF_INET, address.host.c_str(), &parsed) != 1 &&
      inet_pton(AF_INET6, address.host.c_str(), &parsed) != 1) {
    throw wrong(fmt::format("\"{}\" is not an IP address", printable(address.host)));
  }
  const std::optional<uint64_t> number = port.empty() ? kOpenFlowPort : parse_number(port);
  if (!number || *number > UINT16_MAX || (*number == 0 && !listens))
    throw wrong("the port must be a number up to 65535");
  address.port = static_cast<uint16_t>(*number);
  return address;
}

}  // namespace

Address parse_dial_address(const std::string& text) { return parse(text, false); }
Address parse_listen_address(const std::string& text) { return parse(text, true); }

}  // namespace flowproof
