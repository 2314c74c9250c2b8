// What lies behind a port of a switch.
#pragma once

#include <variant>

#include "model/field.h"

namespace flowproof {

struct Switch;

// The far end of a link to another switch of ours.
struct LinkPeer {
  Switch* at = nullptr;
  Port port = 0;
  bool up = false;  // packets have crossed both ways, and the link has not failed since
  bool operator==(const LinkPeer&) const = default;
};
// A guest, the host itself or a wire, behind a device of this machine.
struct GuestPeer {};
struct PatchPeer {};
struct TunnelPeer {};
// A port of a switch elsewhere that is on no known link. It may lead to a host.
struct UnknownPeer {};

using PortPeer = std::variant<UnknownPeer, GuestPeer, LinkPeer, PatchPeer, TunnelPeer>;

}  // namespace flowproof
