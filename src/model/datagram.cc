#include "model/datagram.h"

#include "model/frame.h"

namespace flowproof {

Bytes compose_frame(const Datagram& datagram) {
  if (!datagram.quoted) return compose_frame(datagram.header);
  constexpr size_t kEthernetHeader = 14;
  Header quoted = *datagram.quoted;
  quoted.set(field::kVlanTci, 0);
  quoted.set(field::kInnerVlanTci, 0);
  const Bytes inner = compose_frame(quoted);
  return compose_frame(datagram.header, ByteView(inner).subspan(kEthernetHeader));
}

}  // namespace flowproof
