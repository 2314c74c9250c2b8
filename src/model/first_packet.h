// Following the first packet of a connection, for a user who has typed only the fields that interest them.
#pragma once

#include <string>

#include "model/pipeline.h"
#include "model/run.h"

namespace flowproof {

// The interpreter's doubt about any other packet.
constexpr std::string_view kOpensNoConnection = "a packet that does not open a connection";

// Of the fields that are not `given`, sets those that a packet needs to open a connection. Returns them as text.
std::string make_opener(Header& packet, const Match& given);

// As interpret(). Where that cannot tell what one ct action makes of another's translation, as in a load balancer,
// the packet is run once more with a connection tracker that starts empty.
Run interpret_opener(const Pipeline& pipeline, const Header& packet);

}  // namespace flowproof
