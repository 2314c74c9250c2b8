// Headers as Ethernet frames, and back.
#pragma once

#include <optional>

#include "base/bytes.h"
#include "model/header.h"

namespace flowproof {

// A frame with correct lengths and checksums, at least 60 bytes long, that carries `payload` unbroken. Frames of the
// same payload differ just as a switch would make them differ, so a prediction can be compared byte for byte.
Bytes compose_frame(const Header& header, ByteView payload = {});

// Reads as Open vSwitch does: what is cut off or malformed stays zero, and nothing under an MPLS label is read.
// Null if there is not even an Ethernet header.
std::optional<Header> parse_frame(ByteView frame);

// What parse_frame() gives for a frame of this header.
Header as_parsed(const Header& header);

}  // namespace flowproof
