// Changes to frames that keep whatever the model does not understand of them.
#pragma once

#include <optional>

#include "base/bytes.h"
#include "model/header.h"

namespace flowproof::check {

constexpr size_t kEthernetHeaderSize = 14;

// As parse_frame(), but it also reads the IPv4 or ARP under MPLS labels. The frame has an Ethernet header.
Header header_of(ByteView frame);
// The frame with this header, and right checksums. Throws Error for a change to IPv6.
Bytes rewritten(ByteView frame, const Header& header);
// The frame with a number as its IPv4 identification, and another as the sequence number of a ping. A frame
// that is neither IPv4 nor ARP gets the first in the end of its padding.
Bytes numbered(ByteView frame, uint16_t identification, uint16_t sequence);
// Whether `copy` is `original`, perhaps with other addresses or tags.
bool is_copy_of(ByteView copy, ByteView original);
// What a host with these addresses says to a frame that it has accepted.
std::optional<Bytes> answer_to(ByteView frame, uint64_t mac, uint32_t ip);
// The same for both directions of a conversation, and never 0.
uint64_t flow_of(const Header& header);

inline bool is_multicast(uint64_t mac) { return (mac >> 40 & 1) != 0; }

}  // namespace flowproof::check
