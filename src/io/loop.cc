#include "io/loop.h"

#include <sys/stat.h>

#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/local/stream_protocol.hpp>
#include <boost/asio/signal_set.hpp>
#include <boost/asio/ssl.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/write.hpp>
#include <list>
#include <map>

#include "base/error.h"

namespace flowproof {
namespace {

namespace asio = boost::asio;
using namespace std::chrono_literals;
using boost::system::error_code;
using Generic = asio::generic::stream_protocol;
using Socket = asio::basic_stream_socket<Generic, asio::io_context::executor_type>;
using TlsStream = asio::ssl::stream<Socket>;

constexpr Duration kSetupLimit = 10s;

template <class Stream>
class StreamChannel final : public Channel, public std::enable_shared_from_this<StreamChannel<Stream>> {
 public:
  template <class... Arguments>
  explicit StreamChannel(Arguments&&... arguments)
      : stream(std::forward<Arguments>(arguments)...), timer_(stream.get_executor()) {}

  Stream stream;

  void start(Handlers handlers) override {
    handlers_ = std::make_shared<Handlers>(std::move(handlers));
    read();
  }
  void write(ByteView bytes) override {
    if (closing_ || bytes.empty()) return;
    append(waiting_, bytes);
    flush();
  }
  size_t unwritten() const override { return waiting_.size() + writing_.size(); }
  void set_reading(bool reading) override {
    wants_data_ = reading;
    read();
  }
  void close() override {
    handlers_.reset();
    if (std::exchange(closing_, true)) return;
    unwritten() == 0 ? shut() : shut_after(1s);
  }

  void shut_after(Duration delay) {
    timer_.expires_after(delay);
    timer_.async_wait([self = this->shared_from_this()](const error_code& cancelled) {
      if (!cancelled) self->shut();
    });
  }
  void keep_open() { timer_.cancel(); }

 private:
  void shut() {
    error_code ignored;
    (void)stream.lowest_layer().close(ignored);
    timer_.cancel();
  }
  void fail(const error_code& error) {
    closing_ = true;
    shut();
    const auto handlers = std::exchange(handlers_, nullptr);
    if (handlers) handlers->on_close(error == asio::error::eof ? "closed by the peer" : error.message());
  }
  void read() {
    if (is_reading_ || !wants_data_ || !handlers_) return;
    is_reading_ = true;
    stream.async_read_some(asio::buffer(received_),
                           [self = this->shared_from_this()](const error_code& error, size_t size) {
                             if (error) return self->fail(error);
                             // The handlers may close the channel, and so drop themselves.
                             if (const auto handlers = self->handlers_)
                               handlers->on_data(ByteView(self->received_).first(size));
                             self->is_reading_ = false;
                             self->read();
                           });
  }
  void flush() {
    if (!writing_.empty() || waiting_.empty()) return;
    std::swap(writing_, waiting_);
    asio::async_write(
        stream, asio::buffer(writing_), [self = this->shared_from_this()](const error_code& error, size_t) {
          constexpr size_t kKeptCapacity = 1 << 18;
          self->writing_.capacity() > kKeptCapacity ? void(self->writing_ = Bytes()) : self->writing_.clear();
          // The peer may have said something before it went, so it is the reader that ends the connection.
          if (error) {
            self->waiting_.clear();
            self->closing_ = true;
            return self->is_reading_ && self->handlers_ ? void() : self->fail(error);
          }
          self->flush();
          if (self->closing_ && self->writing_.empty()) self->shut();
          if (const auto handlers = self->handlers_; handlers && handlers->on_written) handlers->on_written();
        });
  }

  asio::steady_timer timer_;
  std::shared_ptr<Handlers> handlers_;
  std::array<uint8_t, 1 << 16> received_;
  Bytes waiting_;
  Bytes writing_;
  bool wants_data_ = true;
  bool is_reading_ = false;
  bool closing_ = false;
};

Generic::endpoint endpoint_of(const Address& address) {
  if (address.is_unix) return asio::local::stream_protocol::endpoint(address.host);
  return asio::ip::tcp::endpoint(asio::ip::make_address(address.host), address.port);
}

// Takes over a connected socket.
void hand_over(Socket socket, asio::ssl::context* tls, TlsStream::handshake_type side,
               const Loop::ChannelHandler& handler) {
  error_code ignored;  // Unix sockets have neither option
  (void)socket.set_option(asio::ip::tcp::no_delay(true), ignored);
  (void)socket.set_option(asio::socket_base::keep_alive(true), ignored);
  if (tls == nullptr) return handler(std::make_shared<StreamChannel<Socket>>(std::move(socket)), "");
  const auto channel = std::make_shared<StreamChannel<TlsStream>>(std::move(socket), *tls);
  channel->shut_after(kSetupLimit);
  channel->stream.async_handshake(side, [channel, handler](const error_code& error) {
    channel->keep_open();
    handler(error ? nullptr : channel, "TLS: " + error.message());
  });
}

struct Listener {
  asio::basic_socket_acceptor<Generic, asio::io_context::executor_type> acceptor;
  asio::steady_timer pause;
  asio::ssl::context* tls;
  Loop::ChannelHandler handler;
  std::string path;

  void accept() {
    acceptor.async_accept([this](const error_code& error, Socket socket) {
      if (error == asio::error::operation_aborted) return;
      if (!error) {
        hand_over(std::move(socket), tls, TlsStream::server, handler);
        return accept();
      }
      // Out of file descriptors, most likely.
      handler(nullptr, error.message());
      pause.expires_after(1s);
      pause.async_wait([this](const error_code& cancelled) {
        if (!cancelled) accept();
      });
    });
  }
};

}  // namespace

struct Loop::State {
  std::map<std::tuple<std::string, std::string, std::string>, asio::ssl::context> tls;
  asio::io_context io{1};
  asio::executor_work_guard<asio::io_context::executor_type> keep_running{io.get_executor()};
  asio::signal_set signals{io};
  std::list<Listener> listeners;

  asio::ssl::context& context_for(const TlsFiles& files) {
    const std::tuple key(files.private_key, files.certificate, files.ca_certificate);
    if (const auto known = tls.find(key); known != tls.end()) return known->second;
    if (files.private_key.empty() || files.certificate.empty() || files.ca_certificate.empty()) {
      throw Error("TLS needs --private-key, --certificate and --ca-cert");
    }
    asio::ssl::context context(asio::ssl::context::tls);
    SSL_CTX_set_min_proto_version(context.native_handle(), TLS1_2_VERSION);
    // Resumed sessions would skip the certificate check.
    SSL_CTX_set_session_cache_mode(context.native_handle(), SSL_SESS_CACHE_OFF);
    SSL_CTX_set_options(context.native_handle(), SSL_OP_NO_TICKET);
    SSL_CTX_set_num_tickets(context.native_handle(), 0);
    context.set_verify_mode(asio::ssl::verify_peer | asio::ssl::verify_fail_if_no_peer_cert);
    error_code error;
    const auto check = [&](const std::string& file, const error_code& result) {
      if (result) throw Error(fmt::format("{}: {}", file, result.message()));
    };
    check(files.certificate, context.use_certificate_chain_file(files.certificate, error));
    check(files.private_key, context.use_private_key_file(files.private_key, asio::ssl::context::pem, error));
    check(files.ca_certificate, context.load_verify_file(files.ca_certificate, error));
    return tls.emplace(key, std::move(context)).first->second;
  }
};

Loop::Loop() : state_(std::make_unique<State>()) {}
Loop::~Loop() { stop_listening(); }

void Loop::check_tls(const TlsFiles& tls) { state_->context_for(tls); }

uint16_t Loop::listen(const Address& address, const TlsFiles& tls, ChannelHandler handler) {
  asio::io_context& io = state_->io;
  const Generic::endpoint endpoint = endpoint_of(address);
  Listener listener{decltype(Listener::acceptor)(io), asio::steady_timer(io),
                    address.uses_tls ? &state_->context_for(tls) : nullptr, std::move(handler)};
  try {
    // A socket file that nobody listens on is left over from a process that was killed.
    if (struct stat status{};
        address.is_unix && lstat(address.host.c_str(), &status) == 0 && S_ISSOCK(status.st_mode)) {
      error_code refused;
      if (Socket(io).connect(endpoint, refused) == asio::error::connection_refused) unlink(address.host.c_str());
    }
    listener.acceptor.open(endpoint.protocol());
    listener.acceptor.set_option(asio::socket_base::reuse_address(true));
    listener.acceptor.bind(endpoint);
    listener.acceptor.listen();
  } catch (const boost::system::system_error& error) {
    throw Error(fmt::format("cannot listen on {}: {}", address.text, error.code().message()));
  }
  if (address.is_unix) listener.path = address.host;
  const Generic::endpoint bound = listener.acceptor.local_endpoint();
  state_->listeners.emplace_back(std::move(listener)).accept();
  // The port is at the same place in both families' addresses.
  return address.is_unix ? 0 : ntohs(reinterpret_cast<const sockaddr_in*>(bound.data())->sin_port);
}

void Loop::stop_listening() {
  for (Listener& listener : state_->listeners) {
    error_code ignored;
    (void)listener.acceptor.close(ignored);
    if (!listener.path.empty()) unlink(std::exchange(listener.path, "").c_str());
  }
}

void Loop::dial(const Address& address, const TlsFiles& tls, ChannelHandler handler) {
  asio::ssl::context* context = address.uses_tls ? &state_->context_for(tls) : nullptr;
  const auto attempt = std::make_shared<StreamChannel<Socket>>(state_->io);
  attempt->shut_after(kSetupLimit);
  attempt->stream.async_connect(
      endpoint_of(address), [attempt, context, handler = std::move(handler)](const error_code& error) {
        attempt->keep_open();
        if (error) return handler(nullptr, error == asio::error::operation_aborted ? "timed out" : error.message());
        hand_over(std::move(attempt->stream), context, TlsStream::client, handler);
      });
}

void Loop::on_stop_signal(std::function<void()> handler, std::function<void()> on_hangup) {
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) state_->signals.add(number);
  state_->signals.async_wait(
      [this, handler = std::move(handler), on_hangup = std::move(on_hangup)](const error_code& cancelled, int number) {
        if (cancelled) return;
        on_stop_signal(handler, on_hangup);
        (number == SIGHUP && on_hangup ? on_hangup : handler)();
      });
}

void Loop::post(std::function<void()> work) { asio::post(state_->io, std::move(work)); }
void Loop::run() { state_->io.run(); }
void Loop::stop() { state_->io.stop(); }

struct Loop::Timer::State {
  asio::steady_timer timer;
  std::function<void()> callback;
  Time set_for = Time::max();
};

Loop::Timer::Timer(Loop& loop, std::function<void()> callback)
    : state_(std::make_shared<State>(State{asio::steady_timer(loop.state_->io), std::move(callback)})) {}
Loop::Timer::~Timer() = default;

void Loop::Timer::no_later_than(Time time) {
  if (time >= state_->set_for) return;
  state_->set_for = time;
  state_->timer.expires_at(time);
  state_->timer.async_wait([weak = std::weak_ptr(state_)](const error_code& cancelled) {
    const auto state = weak.lock();
    if (cancelled || !state) return;
    state->set_for = Time::max();
    state->callback();
  });
}

}  // namespace flowproof
