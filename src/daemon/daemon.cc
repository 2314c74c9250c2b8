#include "daemon/daemon.h"

#include <atomic>
#include <csignal>
#include <fstream>

#include "base/error.h"
#include "cluster/bus.h"
#include "daemon/cache_patrol.h"
#include "daemon/cache_watch.h"
#include "daemon/event_log.h"
#include "daemon/local_machine.h"
#include "daemon/service_options.h"
#include "io/datagrams.h"
#include "io/log.h"
#include "update/update_desk.h"
#include "web/api.h"
#include "web/gate.h"

namespace flowproof {
namespace {

// In MiB, from a line such as "VmRSS:" of the kernel's account of this process.
double memory(std::string_view key) {
  std::ifstream status("/proc/self/status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with(key)) return std::strtod(&line[key.size()], nullptr) / 1024;
  }
  return 0;
}

bool tells_people(const MonitorCommandOptions& options) { return !options.json && options.events != "-"; }

class Daemon {
 public:
  Daemon(const std::function<MonitorCommandOptions()>& read_options, const Console& console)
      : read_options_(read_options),
        console_(console),
        options_(read_options()),
        service_(options_for(options_)),
        log_(options_.events),
        tells_(tells_people(options_)),
        api_({tasks_, open_history(), updates_, [this](Json& status) { add_process(status); },
              [this](InstanceId instance, const std::string& target) { return bus_->ask(instance, target); }}) {
    if (!options_.cluster.empty()) join_cluster();
    if (!options_.http.empty()) serve_http();
    listen(options_.sflow,
           [](TrafficWatch& traffic, ByteView bytes, const std::string& sender) { traffic.take_sflow(bytes, sender); });
    listen(options_.reports,
           [](TrafficWatch& traffic, ByteView bytes, const std::string&) { traffic.take_reports(bytes); });
    if (!options_.cache_controls.empty())
      patrol_.emplace(options_.cache_controls, from_seconds(options_.cache_interval), tasks_);
    if (options_.local) watch_machine();
  }
  Daemon(const Daemon&) = delete;
  Daemon& operator=(const Daemon&) = delete;
  // Nobody is left waiting for a monitor that has gone, or never started.
  ~Daemon() { tasks_.close(); }

  // Returns the last status.
  Json run() {
    Json last;
    ServiceHooks hooks{.on_events = [this](std::vector<Event> events) { record(std::move(events)); },
                       .on_step = [this](Monitor& monitor) { return pass_on(monitor); },
                       .on_stopping = [&](Monitor& monitor) { last = wind_up(monitor); },
                       .on_hangup = [this] { tasks_.post([this](Monitor& monitor) { reload(monitor); }, 0); },
                       .tasks = &tasks_};
    if (machine_) machine_->serve(hooks);
    run_service(service_, hooks);
    return last;
  }

 private:
  web::History& open_history() {
    store::StateDir::Past past;
    const auto on_trouble = [this](const std::string& why) {
      is_state_writable_ = why.empty();
      tasks_.post([why](Monitor& monitor) { monitor.network().report_trouble("state", why); }, 0);
    };
    if (!options_.state_dir.empty())
      state_.emplace(
          store::StateDir::Options{options_.state_dir, options_.keep_events, service_.key.instance, on_trouble}, past);
    service_.monitor.former_instance = past.instance;
    const auto switches = std::make_shared<std::map<DatapathId, Remembered>>(std::move(past.switches));
    tasks_.post([switches](Monitor& monitor) { monitor.remember(std::move(*switches)); }, 0,
                TaskQueue::Turn::kBeforeStep);
    return history_.emplace(std::move(past.events), std::max(past.last_event_id, log_.last_id()), options_.keep_events);
  }

  void watch_machine() {
    LocalMachine& machine = machine_.emplace(host::LocalOptions{options_.bridges, true}, service_.key, tasks_);
    if (service_.monitor.probes && !options_.no_cache_watch)
      cache_watch_.emplace([&machine] { return machine.control_socket(); }, tasks_);
  }

  void join_cluster() {
    const auto on_message = [this](ClusterMessage message) {
      const size_t size = message.body.size() + 1;
      tasks_.post([message = std::move(message)](Monitor& monitor) { monitor.cluster()->take(message); }, size,
                  TaskQueue::Turn::kBeforeStep);
    };
    bus_.emplace(
        options_.cluster, options_.cluster_name, service_.key.instance,
        cluster::Bus::Handlers{on_message, [this](const std::string& target) { return api_.answer_instance(target); }});
  }

  void serve_http() {
    const Address address = parse_endpoint(options_.http);
    gate_.emplace(address, web::read_token(options_.token_file));
    server_.emplace(address,
                    web::Server::Handlers{[this](const web::Request& request) { return gate_->admit(request); },
                                          [this](const web::Request& request) { return api_.handle(request); }});
    const bool is_ipv6 = address.host.find(':') != std::string::npos;
    log_info(fmt::format("the page is at http://{}:{}/", is_ipv6 ? "[" + address.host + "]" : address.host,
                         server_->port()));
  }

  void listen(const std::string& endpoint, void (*take)(TrafficWatch&, ByteView, const std::string& sender)) {
    if (endpoint.empty()) return;
    listeners_.emplace_back(parse_endpoint(endpoint), [this, take](ByteView datagram, const std::string& sender) {
      const auto task = [take, sender, bytes = Bytes(datagram.begin(), datagram.end())](Monitor& monitor) {
        take(monitor.traffic(), bytes, sender);
      };
      datagrams_dropped_ += static_cast<uint64_t>(!tasks_.post(task, datagram.size() + 1));
    });
  }

  void add_process(Json& status) const {
    status.update({{"memory_mib", memory("VmRSS:")}, {"peak_memory_mib", memory("VmHWM:")}});
    if (state_) status["state_writable"] = is_state_writable_.load();
    if (datagrams_dropped_ > 0) status["datagrams_dropped"] = datagrams_dropped_.load();
  }

  // The rest runs on the monitor's thread.

  void record(std::vector<Event> events) {
    const double now = wall_clock_now();
    std::string lines;
    std::vector<store::StoredEvent> notable;
    uint64_t last_id = 0;
    for (Event& event : events) {
      if (event.name == "status") {
        add_process(event.fields);
        const std::string coverage = console_.coverage(event.fields);
        if (std::exchange(told_coverage_, coverage) != coverage) event.summary = coverage;
      }
      store::StoredEvent stamped = history_->add(event, now);
      if (tells_ && !event.summary.empty()) console_.tell(event, now);
      lines += stamped.line + '\n';
      last_id = stamped.id;
      if (web::History::is_notable(event)) notable.push_back(std::move(stamped));
    }
    if (state_) state_->add(std::move(notable), last_id);
    log_.write(lines);
  }

  bool pass_on(Monitor& monitor) {
    if (!updates_.is_idle()) updates_.advance(monitor.update_scene());
    if (state_) state_->add(std::exchange(monitor.network().memory_edits, {}));
    if (bus_) bus_->send(monitor.cluster()->take_outbox());
    return true;
  }

  Json wind_up(Monitor& monitor) {
    updates_.abandon(monitor.update_scene());
    if (bus_) monitor.cluster()->leave();
    pass_on(monitor);
    Json last = monitor.status();
    record({{"status", last}});
    add_process(last);
    return last;
  }

  // Nothing changes until everything has been read.
  void reload(Monitor& monitor) {
    try {
      const MonitorCommandOptions wanted = read_options_();
      check_reloadable(options_, wanted);
      MonitorOptions options = options_for(wanted).monitor;
      options.former_instance = service_.monitor.former_instance;
      const std::string token = web::read_token(wanted.token_file);
      log_ = EventLog(wanted.events);
      tells_ = tells_people(wanted);
      if (gate_) gate_->set_token(token);
      monitor.reconfigure(options);
      monitor.network().report("reloaded", nullptr, Json::object(), "the configuration has been read again");
    } catch (const std::exception& error) {
      log_warning(fmt::format("the old configuration stays: {}", error.what()));
      monitor.network().report("reload_refused", nullptr, {{"detail", error.what()}},
                               fmt::format("the old configuration stays: {}", error.what()));
    }
  }

  const std::function<MonitorCommandOptions()>& read_options_;
  const Console& console_;
  const MonitorCommandOptions options_;
  ServiceOptions service_;
  TaskQueue tasks_;
  EventLog log_;
  bool tells_;
  std::string told_coverage_;
  std::atomic<bool> is_state_writable_ = true;
  std::atomic<uint64_t> datagrams_dropped_ = 0;
  std::optional<store::StateDir> state_;
  std::optional<web::History> history_;
  UpdateDesk updates_;
  web::Api api_;
  // Each of these has threads that use what stands above it.
  std::optional<cluster::Bus> bus_;
  std::optional<web::Gate> gate_;
  std::optional<web::Server> server_;
  std::deque<DatagramListener> listeners_;
  std::optional<CachePatrol> patrol_;
  std::optional<LocalMachine> machine_;
  std::optional<CacheWatch> cache_watch_;
};

}  // namespace

Json run_daemon(const std::function<MonitorCommandOptions()>& read_options, const Console& console) {
  // A limit on the size of files is then one more way for the disk to be full.
  (void)std::signal(SIGXFSZ, SIG_IGN);
  return Daemon(read_options, console).run();
}

}  // namespace flowproof
