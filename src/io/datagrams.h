// UDP, for sFlow samples and tag reports.
#pragma once

#include <functional>
#include <thread>

#include "base/bytes.h"
#include "base/descriptor.h"
#include "io/address.h"

namespace flowproof {

// Calls its handler on a thread of its own, for as long as it lives. Throws Error if it cannot listen.
class DatagramListener {
 public:
  using Handler = std::function<void(ByteView, const std::string& sender_ip)>;
  DatagramListener(const Address& address, Handler handler);

 private:
  Descriptor socket_;
  std::jthread thread_;
};

class DatagramSender {
 public:
  explicit DatagramSender(const Address& address);
  // What cannot be sent at once is lost.
  void send(ByteView datagram) const;

 private:
  Descriptor socket_;
};

}  // namespace flowproof
