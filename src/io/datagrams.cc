#include "io/datagrams.h"

#include <netdb.h>
#include <poll.h>
#include <sys/socket.h>

#include "base/error.h"

namespace flowproof {
namespace {

int open_socket(const Address& address, int (*attach)(int, const sockaddr*, socklen_t)) {
  const addrinfo wanted{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_DGRAM};
  addrinfo* found = nullptr;
  if (getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &wanted, &found) != 0)
    throw Error(fmt::format("{}: not an IP address and port", address.text));
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owned(found, freeaddrinfo);
  const int number = socket(found->ai_family, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (number >= 0 && attach(number, found->ai_addr, found->ai_addrlen) == 0) return number;
  const std::string cause = std::generic_category().message(errno);
  const Descriptor unused(number);
  throw Error(fmt::format("cannot use UDP at {}: {}", address.text, cause));
}

}  // namespace

DatagramListener::DatagramListener(const Address& address, Handler handler) : socket_(open_socket(address, bind)) {
  constexpr int kBufferBytes = 4 << 20;
  constexpr int kPollMs = 100;
  setsockopt(socket_.get(), SOL_SOCKET, SO_RCVBUF, &kBufferBytes, sizeof kBufferBytes);
  thread_ = std::jthread([this, handler = std::move(handler)](const std::stop_token& stop) {
    Bytes buffer(UINT16_MAX);
    while (!stop.stop_requested()) {
      sockaddr_storage storage{};
      socklen_t length = sizeof storage;
      auto* sender = reinterpret_cast<sockaddr*>(&storage);
      if (const ssize_t size = recvfrom(socket_.get(), buffer.data(), buffer.size(), 0, sender, &length); size >= 0) {
        std::array<char, NI_MAXHOST> ip{};
        getnameinfo(sender, length, ip.data(), ip.size(), nullptr, 0, NI_NUMERICHOST);
        handler(ByteView(buffer).first(size), ip.data());
      } else {
        pollfd waiting{.fd = socket_.get(), .events = POLLIN};
        poll(&waiting, 1, kPollMs);
      }
    }
  });
}

DatagramSender::DatagramSender(const Address& address) : socket_(open_socket(address, connect)) {}

void DatagramSender::send(ByteView datagram) const { ::send(socket_.get(), datagram.data(), datagram.size(), 0); }

}  // namespace flowproof
