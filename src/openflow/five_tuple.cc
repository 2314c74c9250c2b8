#include "openflow/five_tuple.h"

#include <bit>
#include <charconv>

namespace flowproof::openflow {
namespace {

using namespace field;

class Printer {
 public:
  explicit Printer(const Match& match) : match_(match) {}

  std::string_view text() const { return {buffer_.data(), end_}; }
  void put(std::string_view piece) { end_ = std::ranges::copy(piece, end_).out; }
  void put(std::string_view prefix, uint64_t number, int base = 10) {
    put(prefix);
    end_ = std::to_chars(end_, end_ + 10, number, base).ptr;
  }
  void address(std::string_view name, Slice slice) {
    const uint64_t value = match_.value(slice);
    const int length = std::popcount(match_.mask(slice));
    if (length == 0) return;
    for (const int shift : {24, 16, 8, 0}) put(shift == 24 ? name : ".", value >> shift & 255);
    if (length < 32) put("/", length);
  }
  void port(std::string_view name, Slice slice) {
    const uint64_t mask = match_.mask(slice);
    if (mask == 0) return;
    put(name);
    put(mask == 0xffff ? "" : "0x", match_.value(slice), mask == 0xffff ? 10 : 16);
    if (mask != 0xffff) put("/0x", mask, 16);
  }

 private:
  const Match& match_;
  std::array<char, 192> buffer_;
  char* end_ = buffer_.data();
};

bool is_five_tuple(const Match& match) {
  constexpr std::array<uint64_t, 3> kKnown{~kIpTos.mask(), ~uint64_t{0}, kSrcPort.mask() | kDstPort.mask()};
  const auto known = [&](const Term& term) {
    return term.word < kKnown.size() && (term.mask & ~kKnown[term.word]) == 0;
  };
  const auto whole_or_absent = [&](Slice slice, uint64_t whole) {
    return match.mask(slice) == 0 || match.mask(slice) == whole;
  };
  const auto prefix = [&](Slice slice) { return std::has_single_bit((~match.mask(slice) & low_bits(32)) + 1); };
  return match.fixes(kEthType, eth::kIpv4) && std::ranges::all_of(match.terms(), known) &&
         whole_or_absent(kInPort, 0xffff) && match.value(kInPort) < port::kFirstReserved &&
         whole_or_absent(kVlanTci, 0x1fff) && match.mask(kVlanPresent) == match.value(kVlanPresent) &&
         whole_or_absent(kIpProto, 0xff) && prefix(kIpSrc) && prefix(kIpDst);
}

std::string_view protocol_name(uint64_t number) {
  switch (number) {
    case ip::kIcmp: return "icmp";
    case ip::kTcp: return "tcp";
    case ip::kUdp: return "udp";
    case ip::kSctp: return "sctp";
    default: return "ip";
  }
}

}  // namespace

bool print_five_tuple(const Match& match, std::string& text) {
  if (!is_five_tuple(match)) return false;
  const uint64_t protocol = match.value(kIpProto);
  const std::string_view name = protocol_name(protocol);
  Printer printer(match);
  printer.put(name);
  if (match.mask(kInPort) != 0) printer.put(",in_port=", match.value(kInPort));
  if (match.mask(kVlanTci) != 0) printer.put(",dl_vlan=", match.value(kVlanId));
  printer.address(",nw_src=", kIpSrc);
  printer.address(",nw_dst=", kIpDst);
  if (match.mask(kIpProto) != 0 && name == "ip") printer.put(",nw_proto=", protocol);
  printer.port(protocol == ip::kIcmp ? ",icmp_type=" : ",tp_src=", kSrcPort);
  printer.port(protocol == ip::kIcmp ? ",icmp_code=" : ",tp_dst=", kDstPort);
  text = printer.text();
  return true;
}

}  // namespace flowproof::openflow
