#include "host/netlink.h"

#include <linux/netlink.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>

namespace flowproof::host {
namespace {

// The kernel makes no part of a dump longer.
using NetlinkBuffer = std::array<uint8_t, 32768>;

size_t netlink_padded(size_t size) { return (size + 3) & ~size_t{3}; }

template <class Visit>
void each_netlink_message(ByteView bytes, const Visit& visit) {
  while (bytes.size() >= sizeof(nlmsghdr)) {
    const auto header = read_plain<nlmsghdr>(bytes);
    if (header.nlmsg_len < sizeof header || header.nlmsg_len > bytes.size()) return;
    visit(header, bytes.subspan(sizeof header, header.nlmsg_len - sizeof header));
    bytes = bytes.subspan(std::min(bytes.size(), netlink_padded(header.nlmsg_len)));
  }
}

}  // namespace

NetlinkAttributes::NetlinkAttributes(ByteView bytes, size_t skip)
    : bytes_(bytes.subspan(std::min(bytes.size(), netlink_padded(skip)))) {}

ByteView NetlinkAttributes::get(uint16_t type) const {
  for (ByteView rest = bytes_; rest.size() >= sizeof(nlattr);) {
    const auto header = read_plain<nlattr>(rest);
    if (header.nla_len < sizeof header || header.nla_len > rest.size()) break;
    if ((header.nla_type & NLA_TYPE_MASK) == type) return rest.subspan(sizeof header, header.nla_len - sizeof header);
    rest = rest.subspan(std::min(rest.size(), netlink_padded(header.nla_len)));
  }
  return {};
}

std::string NetlinkAttributes::text(uint16_t type) const {
  const ByteView value = get(type);
  return {value.begin(), std::ranges::find(value, 0)};
}

NetlinkBody::NetlinkBody(ByteView header) : bytes_(header.begin(), header.end()) {
  bytes_.resize(netlink_padded(bytes_.size()));
}

NetlinkBody& NetlinkBody::add(uint16_t type, ByteView value) {
  append(bytes_, bytes_of_plain(nlattr{static_cast<uint16_t>(sizeof(nlattr) + value.size()), type}));
  append(bytes_, value);
  bytes_.resize(netlink_padded(bytes_.size()));
  return *this;
}

NetlinkBody& NetlinkBody::add_text(uint16_t type, const std::string& value) {
  return add(type, {reinterpret_cast<const uint8_t*>(value.c_str()), value.size() + 1});
}

NetlinkBody& NetlinkBody::add_nested(uint16_t type, const NetlinkBody& inner) {
  return add(type | NLA_F_NESTED, inner.bytes());
}

Netlink::Netlink(int protocol, uint32_t groups) : socket_(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, protocol)) {
  const sockaddr_nl address{.nl_family = AF_NETLINK, .nl_groups = groups};
  if (!socket_ || bind(socket_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0)
    failure_ = errno;
  const int room = 4 << 20;
  if (groups != 0) setsockopt(socket_.get(), SOL_SOCKET, SO_RCVBUF, &room, sizeof room);
}

int Netlink::ask(uint16_t type, uint16_t flags, const NetlinkBody& body, const Reader& reader) {
  return exchange(type, flags | NLM_F_ACK, body, reader);
}

int Netlink::dump(uint16_t type, const NetlinkBody& body, const Reader& reader) {
  return exchange(type, NLM_F_DUMP, body, reader);
}

int Netlink::exchange(uint16_t type, uint16_t flags, const NetlinkBody& body, const Reader& reader) {
  if (failure_ != 0) return failure_;
  nlmsghdr request{.nlmsg_len = static_cast<uint32_t>(sizeof request + body.bytes().size()),
                   .nlmsg_type = type,
                   .nlmsg_flags = static_cast<uint16_t>(flags | NLM_F_REQUEST),
                   .nlmsg_seq = ++sequence_};
  std::array<iovec, 2> parts{
      {{&request, sizeof request}, {const_cast<uint8_t*>(body.bytes().data()), body.bytes().size()}}};
  const msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
  if (sendmsg(socket_.get(), &message, 0) < 0) return errno;

  NetlinkBuffer buffer;
  int result = -1;
  bool is_torn = false;  // the list changed while it was being dumped
  while (result < 0) {
    const ssize_t size = recv(socket_.get(), buffer.data(), buffer.size(), 0);
    if (size < 0 && errno == EINTR) continue;
    if (size < 0) return errno;
    each_netlink_message(ByteView(buffer).first(size), [&](const nlmsghdr& header, ByteView reply) {
      if (header.nlmsg_seq != sequence_) return;
      is_torn |= (header.nlmsg_flags & NLM_F_DUMP_INTR) != 0;
      if (header.nlmsg_type == NLMSG_ERROR || header.nlmsg_type == NLMSG_DONE) {
        result = std::max(0, -read_plain<int>(reply));
      } else if (reader) {
        reader(header.nlmsg_type, reply);
      }
    });
  }
  return result == 0 && is_torn ? EAGAIN : result;
}

bool Netlink::read_news(const Reader& reader) {
  NetlinkBuffer buffer;
  for (bool is_whole = true;;) {
    const ssize_t size = recv(socket_.get(), buffer.data(), buffer.size(), MSG_DONTWAIT);
    if (size < 0 && errno != ENOBUFS) return is_whole;
    if (size < 0) {
      is_whole = false;
      continue;
    }
    each_netlink_message(ByteView(buffer).first(size),
                         [&](const nlmsghdr& header, ByteView body) { reader(header.nlmsg_type, body); });
  }
}

}  // namespace flowproof::host
