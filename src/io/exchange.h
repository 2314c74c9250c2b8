// Short conversations with Open vSwitch, for which the caller waits. They change nothing. All throw Error.
#pragma once

#include "io/loop.h"
#include "source/read_back.h"

namespace flowproof {

// As ovs-appctl. `socket` is ovs-vswitchd's control socket; or its pid file, beside which the socket is found.
std::string call_control(const std::string& socket, const std::string& command,
                         const std::vector<std::string>& arguments);

// A switch's features, ports, groups and flows.
ReadBack read_switch(const Address& target, const TlsFiles& tls);

}  // namespace flowproof
