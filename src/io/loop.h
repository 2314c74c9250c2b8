// Sockets, TLS, timers and signals on one thread. Asio stays behind this header.
#pragma once

#include <functional>
#include <memory>

#include "base/bytes.h"
#include "base/time.h"
#include "io/address.h"

namespace flowproof {

// PEM files. Both sides of a TLS connection must show a certificate that the other's authority has signed.
struct TlsFiles {
  std::string private_key;
  std::string certificate;
  std::string ca_certificate;
};

// A byte stream. It lives until it is closed, from either side.
class Channel {
 public:
  struct Handlers {
    std::function<void(ByteView)> on_data;
    std::function<void(const std::string& why)> on_close;  // not called for our own close()
    std::function<void()> on_written;
  };

  Channel() = default;
  Channel(const Channel&) = delete;
  Channel& operator=(const Channel&) = delete;
  virtual ~Channel() = default;

  virtual void start(Handlers handlers) = 0;
  virtual void write(ByteView bytes) = 0;
  virtual size_t unwritten() const = 0;
  virtual void set_reading(bool reading) = 0;
  // What has been written still goes out, for a second at most.
  virtual void close() = 0;
};
using SharedChannel = std::shared_ptr<Channel>;

class Loop {
 public:
  // Null, with the reason, if the connection or its handshake failed.
  using ChannelHandler = std::function<void(SharedChannel, const std::string& why)>;

  // A callback that can be set for one time, and moved.
  class Timer {
   public:
    Timer(Loop& loop, std::function<void()> callback);
    Timer(const Timer&) = delete;
    Timer& operator=(const Timer&) = delete;
    ~Timer();
    // Keeps an earlier time that is still to come.
    void no_later_than(Time time);

   private:
    struct State;
    std::shared_ptr<State> state_;
  };

  Loop();
  Loop(const Loop&) = delete;
  Loop& operator=(const Loop&) = delete;
  ~Loop();

  // These two throw Error for an address or for TLS files that cannot be used. listen() returns the port.
  uint16_t listen(const Address& address, const TlsFiles& tls, ChannelHandler handler);
  void dial(const Address& address, const TlsFiles& tls, ChannelHandler handler);
  void check_tls(const TlsFiles& tls);
  void stop_listening();
  // For SIGINT and SIGTERM; and for SIGHUP, unless that has a handler of its own.
  void on_stop_signal(std::function<void()> handler, std::function<void()> on_hangup = {});

  // From any thread.
  void post(std::function<void()> work);
  void run();
  void stop();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

inline Time clock_now() { return std::chrono::steady_clock::now(); }
// In seconds since 1970.
inline double wall_clock_now() {
  return std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
}

}  // namespace flowproof
