#include "network/probe_tag.h"

#include <set>

#include "base/error.h"
#include "base/text.h"

namespace flowproof {
namespace {

[[noreturn]] void reject(std::string_view text, std::string_view cause) {
  throw Error(fmt::format("tag \"{}\": {}", printable(text), cause));
}

std::vector<uint64_t> parse_values(std::string_view text, std::string_view list, uint64_t highest) {
  std::set<uint64_t> values;
  for (const std::string_view piece : split(list, ",")) {
    const auto range = parse_range(piece);
    // Zero is what ordinary traffic carries.
    if (!range || range->first == 0 || range->second > highest)
      reject(text, fmt::format("values go from 1 to {}", highest));
    for (uint64_t value = range->first; value <= range->second; ++value) values.insert(value);
  }
  if (values.size() < 2) reject(text, "at least two values are needed");
  return {values.begin(), values.end()};
}

std::vector<uint64_t> parse_addresses(std::string_view text, std::string_view first) {
  const auto bytes = split(first, ":");
  uint64_t address = 0;
  for (const std::string_view byte : bytes) {
    const auto value = parse_number("0x" + std::string(byte));
    if (!value || *value > 255 || bytes.size() != 6) reject(text, "not an Ethernet address");
    address = address << 8 | *value;
  }
  if (address == 0 || (address >> 40 & 1) != 0) reject(text, "not a unicast address");
  std::vector<uint64_t> values(256);
  for (uint64_t& value : values) value = address++;
  return values;
}

}  // namespace

ProbeTag parse_probe_tag(std::string_view text) {
  using namespace field;
  const size_t equals = text.find('=');
  const std::string name(text.substr(0, equals));
  const auto given_or = [&](std::string_view usual) {
    return equals == std::string_view::npos ? usual : text.substr(equals + 1);
  };
  const Match tagged{term(kVlanPresent, 1)};
  if (name == "dscp") {
    // RFC 2474 keeps the values that end in binary 11 for local use.
    return {name,
            kDscp,
            parse_values(text, given_or("3,7,11,15,19,23,27,31,35,39,43,47,51,55,59,63"), 63),
            {{term(kEthType, eth::kIpv4)}, {term(kEthType, eth::kIpv6)}}};
  }
  if (name == "vlan") return {name, kVlanId, parse_values(text, given_or("4063-4094"), 4094), {tagged}};
  if (name == "pcp") return {name, kVlanPriority, parse_values(text, given_or("1-7"), 7), {tagged}};
  if (name == "src-mac") return {name, kEthSrc, parse_addresses(text, given_or("06:46:50:52:46:00")), {Match()}};
  reject(text, "the field must be dscp, vlan, pcp or src-mac");
}

}  // namespace flowproof
