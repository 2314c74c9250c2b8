// One packet of a sequence: a header, and what else a connection tracker reads.
#pragma once

#include <optional>

#include "base/bytes.h"
#include "model/header.h"

namespace flowproof {

struct Datagram {
  Header header;
  std::optional<Header> quoted;  // the packet that an ICMP error is about

  bool operator==(const Datagram&) const = default;
};

Bytes compose_frame(const Datagram& datagram);

}  // namespace flowproof
