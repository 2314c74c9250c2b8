#include "io/service.h"

#include <sys/resource.h>

#include <csignal>

#include "base/error.h"
#include "io/log.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

// We stop reading from one side while this much waits for the other.
constexpr size_t kHighWater = 4 << 20;
constexpr size_t kLowWater = 1 << 20;
// The monitor's own requests do not stop for back-pressure; a switch that reads nothing is dropped in the end.
constexpr size_t kHopeless = 64 << 20;
constexpr size_t kMaxBacklog = 256 << 20;

class Service {
 public:
  Service(const ServiceOptions& options, const ServiceHooks& hooks) : options_(options), hooks_(hooks) {}

  void run() {
    for (const auto& [listen, controller] : options_.routes) {
      if (controller.uses_tls) loop_.check_tls(options_.controller_tls);
      const uint16_t port = loop_.listen(
          listen, options_.switch_tls, [this, &to = controller](const SharedChannel& channel, const std::string& why) {
            channel ? accept(channel, to) : warn_now_and_then("a switch could not connect: " + why);
          });
      log_info(fmt::format("listening on {}{}, for the controller at {}", listen.text,
                           listen.port == port ? "" : fmt::format(" (port {})", port), controller.text));
    }
    for (const Address& target : options_.targets) {
      loop_.dial(target, options_.switch_tls,
                 [this, &target, id = ++last_id_](const SharedChannel& channel, const std::string& why) {
                   channel ? open(id, channel, nullptr, target.text)
                           : fail(fmt::format("cannot connect to {}: {}", target.text, why));
                 });
    }
    loop_.on_stop_signal([this] { std::exchange(stopping_, true) || has_crashed_ ? loop_.stop() : stop_monitor(); },
                         hooks_.on_hangup);
    monitor_.emplace(options_.monitor, options_.key, thread_hooks());
    loop_.run();
    monitor_.reset();
    if (!failure_.empty()) throw Error(failure_);
  }

 private:
  struct Session {
    Session(Service& service, ConnectionId id, const RelayOptions& options)
        : relay(id, options, service.options_.key), timer(service.loop_, [&service, id] { service.flush(id); }) {}

    Relay relay;
    Loop::Timer timer;
    SharedChannel to_switch;
    SharedChannel to_controller;  // null if we stand beside it
    std::string name;
  };

  MonitorThread::Hooks thread_hooks() {
    return {.on_orders =
                [this](std::vector<Order> orders) {
                  loop_.post([this, orders = std::move(orders)]() mutable { obey(orders); });
                },
            .on_events = hooks_.on_events,
            .on_step = hooks_.on_step,
            .on_stopping = hooks_.on_stopping,
            .on_stopped = [this](const std::string& failure) { loop_.post([this, failure] { take_stop(failure); }); },
            .tasks = hooks_.tasks,
            .before_step = hooks_.before_step,
            .after_step = hooks_.after_step};
  }

  void stop_monitor() {
    loop_.stop_listening();
    if (monitor_) monitor_->ask_to_stop();
  }
  void fail(const std::string& why) {
    if (failure_.empty()) failure_ = why;
    stop_monitor();
  }
  // Whatever became of the monitor, the controller must keep its switches.
  void take_stop(const std::string& failure) {
    if (!failure.empty()) failure_ = failure;
    if (failure.empty() || stopping_ || options_.routes.empty()) return loop_.stop();
    log_warning(failure_ + "; messages are still forwarded, but nothing is checked");
    has_crashed_ = true;
    std::vector<Order> orders;
    orders.reserve(sessions_.size());
    for (const auto& [id, session] : sessions_) orders.push_back({.kind = Order::Kind::kStandAside, .connection = id});
    obey(orders);
  }
  void warn_now_and_then(const std::string& text) {
    if (clock_now() < next_warning_) return;
    next_warning_ = clock_now() + 1s;
    log_warning(text);
  }

  void accept(const SharedChannel& from_switch, const Address& controller) {
    loop_.dial(controller, options_.controller_tls,
               [this, from_switch, &controller](const SharedChannel& channel, const std::string& why) {
                 if (channel) return open(++last_id_, from_switch, channel, controller.text);
                 warn_now_and_then(fmt::format("cannot connect to the controller at {}: {}", controller.text, why));
                 from_switch->close();
               });
  }

  // The monitor asks again and again for a bridge that is not connected.
  void dial_bridge(const std::string& path) {
    if (stopping_ || !dialled_.insert(path).second) return;
    loop_.dial({.is_unix = true, .host = path, .text = path}, {},
               [this, path](const SharedChannel& channel, const std::string& why) {
                 if (channel) return open(++last_id_, channel, nullptr, path);
                 dialled_.erase(path);
                 if (std::exchange(dial_failure_, path + why) != dial_failure_)
                   warn_now_and_then(fmt::format("cannot connect to {}: {}", path, why));
               });
  }

  void open(ConnectionId id, SharedChannel to_switch, SharedChannel to_controller, const std::string& name) {
    RelayOptions relay = options_.relay;
    relay.alone = !to_controller;
    Session& session = sessions_.try_emplace(id, *this, id, relay).first->second;
    session.to_switch = std::move(to_switch);
    session.to_controller = std::move(to_controller);
    session.name = name;
    if (has_crashed_) session.relay.obey({.kind = Order::Kind::kStandAside}, clock_now());
    const auto attach = [&](Channel& channel, bool (Relay::*take)(ByteView, Time), const char* side) {
      channel.start({.on_data =
                         [this, id, take, side](ByteView bytes) {
                           (sessions_.at(id).relay.*take)(bytes, clock_now())
                               ? flush(id)
                               : close(id, side, "it does not speak OpenFlow");
                         },
                     .on_close = [this, id, side](const std::string& why) { close(id, side, why); },
                     .on_written = [this, id] { regulate(sessions_.at(id)); }});
    };
    attach(*session.to_switch, &Relay::from_switch, "switch");
    if (session.to_controller) attach(*session.to_controller, &Relay::from_controller, "controller");
    flush(id);
  }

  void close(ConnectionId id, const char* side, const std::string& why) {
    Session& session = sessions_.at(id);
    session.relay.close(clock_now());
    write_out(session);
    session.to_switch->close();
    if (session.to_controller) {
      session.to_controller->close();
      if (!stopping_) warn_now_and_then(fmt::format("the connection with a {} ended: {}", side, why));
    } else if (options_.outlives_targets) {
      if (!stopping_) log_warning(fmt::format("{}: {}", session.name, why));
    } else {
      fail(fmt::format("{}: {}", session.name, why));
    }
    dialled_.erase(session.name);
    sessions_.erase(id);
  }

  // Returns the monitor's backlog.
  size_t write_out(Session& session) {
    Relay& relay = session.relay;
    session.to_switch->write(relay.to_switch);
    if (session.to_controller) session.to_controller->write(relay.to_controller);
    relay.to_switch.clear();
    relay.to_controller.clear();
    if (has_crashed_) relay.notices.clear();
    return monitor_ ? monitor_->deliver(relay.notices) : 0;
  }

  void flush(ConnectionId id) {
    Session& session = sessions_.at(id);
    Relay& relay = session.relay;
    const Time now = clock_now();
    if (const std::optional<Time> next = relay.tick(now)) session.timer.no_later_than(*next);
    const size_t backlog = write_out(session);
    if (backlog > kMaxBacklog && !relay.has_lost_track()) {
      warn_now_and_then(
          "the monitor cannot keep up; messages are forwarded unchecked until it has read the tables again");
      relay.lose_track(now);
      write_out(session);
    } else if (backlog < kMaxBacklog / 16 && relay.has_lost_track()) {
      relay.read_back(now);
      write_out(session);
    }
    if (relay.has_lost_track()) session.timer.no_later_than(now + 100ms);
    session.to_switch->unwritten() > kHopeless ? close(id, "switch", "it has stopped reading") : regulate(session);
  }

  static void regulate(Session& session) {
    if (!session.to_controller) return;
    const auto throttle = [](Channel& source, size_t waiting) {
      if (waiting > kHighWater || waiting < kLowWater) source.set_reading(waiting < kLowWater);
    };
    throttle(*session.to_controller, session.to_switch->unwritten() + session.relay.held_for_switch());
    // Held replies get more room: while we do not read, the probes that would free them cannot come in.
    throttle(*session.to_switch, session.to_controller->unwritten() + (session.relay.held_for_controller() / 8));
  }

  void obey(std::vector<Order>& orders) {
    const Time now = clock_now();
    std::set<ConnectionId> touched;
    for (Order& order : orders) {
      if (order.kind == Order::Kind::kDial) dial_bridge({order.message.begin(), order.message.end()});
      const auto found = sessions_.find(order.connection);
      if (found == sessions_.end()) continue;
      Session& session = found->second;
      // A probe that waited behind all this would come too late, and perhaps after the rules had changed.
      const bool is_probe = order.kind == Order::Kind::kSend && openflow::xid_of(order.message) == token::kPacket;
      if (is_probe && session.to_switch->unwritten() > kLowWater) continue;
      touched.insert(order.connection);
      session.relay.obey(std::move(order), now);
    }
    for (const ConnectionId id : touched) flush(id);
  }

  const ServiceOptions& options_;
  const ServiceHooks& hooks_;
  Loop loop_;
  std::map<ConnectionId, Session> sessions_;
  std::set<std::string> dialled_;  // the bridges' sockets that are connected, or about to be
  std::string dial_failure_;
  ConnectionId last_id_ = 0;
  bool stopping_ = false;
  bool has_crashed_ = false;
  std::string failure_;
  Time next_warning_;
  std::optional<MonitorThread> monitor_;
};

}  // namespace

void run_service(const ServiceOptions& options, const ServiceHooks& hooks) {
  (void)std::signal(SIGPIPE, SIG_IGN);
  // Each switch takes two descriptors.
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
  Service(options, hooks).run();
}

}  // namespace flowproof
