#include "host/local_switches.h"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "base/error.h"
#include "base/text.h"
#include "host/probe_gate.h"
#include "host/switch_questions.h"
#include "io/log.h"

namespace flowproof::host {
namespace {

constexpr Duration kBetweenChecks = std::chrono::seconds(1);
constexpr Duration kBetweenLooksForSwitch = std::chrono::milliseconds(200);
constexpr Duration kPatienceAtStart = std::chrono::seconds(5);
// A change that ovs-vswitchd never completes must not stop the probes for good.
constexpr Duration kLongestSettling = std::chrono::seconds(1);
// On a busy machine the database can tell ovs-vswitchd of a port this much earlier than us.
constexpr Duration kDatabaseLag = std::chrono::milliseconds(50);
constexpr Duration kProbeFlight = std::chrono::milliseconds(50);
constexpr unsigned kMostPostponements = 4;

Time steady_now() { return std::chrono::steady_clock::now(); }

// We hear of a new port when ovs-vswitchd does, and must hook it before the switch floods a waiting probe to it.
void hurry_this_thread() {
  struct {
    uint32_t size, policy;
    uint64_t flags;
    int32_t nice;
    uint32_t priority;
    uint64_t slice_ns, deadline, period;
  } wish{.size = sizeof wish, .nice = -15, .slice_ns = 100'000};
  if (syscall(SYS_sched_setattr, 0, &wish, 0) == 0) return;
  // Without CAP_SYS_NICE, a short slice still lets it go first when it wakes, from Linux 6.12 on.
  wish.nice = getpriority(PRIO_PROCESS, 0);
  syscall(SYS_sched_setattr, 0, &wish, 0);
}

}  // namespace

class LocalSwitches::State {
 public:
  State(const LocalOptions& options, const HookKey& key, std::function<void()> wake)
      : options_(options),
        wake_(std::move(wake)),
        ring_(open_ring()),
        gate(key, ring_.get(), news_.get()),
        finder_([this](int descriptor) { watch(descriptor); }),
        hooks_(key, ring_.get(), ring_refusal_, options.is_brief),
        questions_([this] { eventfd_write(signal_.get(), 1); }) {
    if (!news_ || !signal_) throw Error("cannot follow Open vSwitch: " + std::generic_category().message(errno));
    read_database_first();
    if (!options_.outlives_switch) require_switch();
    try {
      is_stale_ = true;
      step();
      questions_.await_answers(kPatienceAtStart);
      step();
      thread_ = std::jthread([this](const std::stop_token& stop) { run(stop); });
    } catch (...) {
      hooks_.remove_all();
      throw;
    }
  }

  ~State() {
    thread_.request_stop();
    thread_.join();
    try {
      leaves_hooks ? hooks_.clear_leftovers_once() : hooks_.remove_all();
    } catch (const std::exception& error) {
      log_warning(fmt::format("cannot take the port hooks off: {}", error.what()));
    }
  }

  std::string control_socket() const {
    const std::scoped_lock lock(process_mutex_);
    return process_.control_socket;
  }

 private:
  std::unique_ptr<CatchRing> open_ring() {
    try {
      return std::make_unique<CatchRing>(wake_);
    } catch (const Error& error) {
      ring_refusal_ = error.what();
      return nullptr;
    }
  }

  void watch(int descriptor) const {
    epoll_event event{.events = EPOLLIN};
    if (epoll_ctl(news_.get(), EPOLL_CTL_ADD, descriptor, &event) != 0)
      throw Error("cannot watch a socket: " + std::generic_category().message(errno));
  }

  void read_database_first() {
    const Time deadline = steady_now() + kPatienceAtStart;
    connect_to_database();
    while (database_ && !database_trouble_.empty() && steady_now() < deadline) {
      pollfd answer{.fd = database_->descriptor(), .events = POLLIN};
      poll(&answer, 1, 100);
      read_database();
    }
    look_for_switch();
    finder_.follow(process_);
  }

  void require_switch() const {
    if (!outage().empty()) throw Error(outage());
    for (const std::string& name : options_.bridges) {
      if (!config_.bridges.contains(name))
        throw Error(fmt::format("Open vSwitch has no bridge {}; `ovs-vsctl list-br` lists them", printable(name)));
    }
  }

  std::string outage() const {
    if (!database_trouble_.empty()) return database_trouble_;
    return process_.is_running ? ""
                               : fmt::format("ovs-vswitchd is not running: nothing in {} answers", printable(folder_));
  }

  void lose_database(const std::string& why) {
    database_.reset();
    // The first reason stands, so that the bridges do not change with every attempt.
    if (database_trouble_.empty() || config_.bridges.empty()) database_trouble_ = why;
    is_stale_ |= outage() != published_outage_;
  }

  void connect_to_database() {
    try {
      database_.emplace(folder_);
      watch(database_->descriptor());
      if (config_.bridges.empty())
        database_trouble_ = fmt::format("Open vSwitch's database in {} does not answer", printable(folder_));
      read_database();
    } catch (const Error& error) {
      lose_database(error.what());
    }
  }

  void read_database() {
    if (!database_) return;
    try {
      database_->exchange();
    } catch (const Error& error) {
      return lose_database(error.what());
    }
    if (!database_->session().take_change()) return;
    const SwitchConfig before = std::exchange(config_, read_switch_config(database_->session().tables()));
    // A database that has restarted lacks the IDs until ovs-vswitchd has found it again.
    for (auto& [name, bridge] : config_.bridges) {
      if (!bridge.datapath_id && before.bridges.contains(name))
        bridge.datapath_id = before.bridges.at(name).datapath_id;
    }
    database_trouble_.clear();
    is_stale_ = true;
  }

  void look_for_switch() {
    std::vector<std::string> bridges;
    for (const auto& [name, bridge] : config_.bridges) bridges.push_back(name);
    const SwitchProcess process = find_switch_process(folder_, bridges, process_);
    if (process == process_) return;
    gate.close();
    finder_.follow(process);
    is_stale_ = true;
    const std::scoped_lock lock(process_mutex_);
    process_ = process;
  }

  // What sends no news must be looked at. The gate closes only if something has to be done.
  void check(Time now) {
    look_for_switch();
    if (!database_) {
      gate.close();
      connect_to_database();
    }
    is_stale_ |= finder_.look_again(now);
    hooks_.clear_leftovers_once();
    if (hooks_.has_chores(now)) {
      gate.close();
      hooks_.tidy(now);
      is_stale_ = true;
    }
    doubts_hooks_ = true;
    next_check_ = now + (outage().empty() ? kBetweenChecks : kBetweenLooksForSwitch);
  }

  void mend_hooks() {
    if (!hooks_.needs_mending()) return;
    gate.close();
    gate.count_loss_everywhere();
    // To come first again a hook must come off, so the probes that are out get time to land.
    std::this_thread::sleep_for(kProbeFlight);
    hooks_.mend();
    is_stale_ = true;
  }

  void ask_questions(const std::set<std::string>& bridges) {
    std::vector<SwitchQuestions::Subject> subjects;
    for (const std::string& name : bridges) {
      const BridgeConfig& bridge = config_.bridges.at(name);
      if (bridge.datapath_id && (bridge.may_send_misses || bridge.may_fail_open))
        subjects.push_back({name, bridge.may_send_misses, bridge.may_fail_open, bridge.is_connected});
    }
    questions_.ask_about(process_.control_socket, std::move(subjects));
  }

  // The switch acts on a change before the database says that it has.
  void note_unsettled_changes(const std::set<std::string>& bridges, Time now) {
    std::map<std::string, Time> changes;
    settled_at_ = Time();
    const auto note = [&](const std::string& change) {
      const Time since = changes[change] = unsettled_.emplace(change, now).first->second;
      settled_at_ = std::max(settled_at_, since + kLongestSettling);
    };
    if (!config_.unapplied_version.empty()) note("version " + config_.unapplied_version);
    for (const std::string& name : bridges) {
      for (const InterfaceConfig& interface : config_.bridges.at(name).interfaces) {
        if (interface.is_coming) note("port " + interface.name);
      }
    }
    unsettled_ = std::move(changes);
    std::erase_if(recruits_,
                  [&](const auto& one) { return one.second < now || config_.bridge_of.contains(one.first); });
    for (const auto& [name, until] : recruits_) settled_at_ = std::max(settled_at_, until);
  }

  void refresh(Time now) {
    gate.close();
    if (!process_.is_running) look_for_switch();
    const std::set<std::string> bridges = bridges_to_hook(config_, options_.bridges);
    HostFindings findings{.run_folder = folder_, .answers = answers_, .outage = outage()};
    findings.devices = hooks_.update(config_, finder_.locate(config_, bridges, now), now);
    unhook_emigrants(finder_.take_emigrants());
    // Half a change can look like trouble, such as a device that has left and not yet arrived.
    if (has_unread_news() && ++postponements_ < kMostPostponements) return;
    postponements_ = 0;
    ask_questions(bridges);
    note_unsettled_changes(bridges, now);
    published_outage_ = findings.outage;
    if (!findings.outage.empty()) next_check_ = std::min(next_check_, now + kBetweenLooksForSwitch);
    has_changed_ |= gate.publish(describe_bridges(config_, options_.bridges, findings), hooks_.open_hooks());
    is_stale_ = false;
  }

  bool has_unread_news() const {
    pollfd unread{.fd = news_.get(), .events = POLLIN};
    return poll(&unread, 1, 0) != 0;
  }

  void read_news() {
    if (!has_unread_news()) return;
    gate.close();
    read_database();
    const DeviceFinder::News news = finder_.read_news();
    is_stale_ |= news.has_device_change;
    doubts_hooks_ |= news.has_tc_removal;
    for (const std::string& name : news.recruits) recruits_[name] = steady_now() + kDatabaseLag;
  }

  void catch_up() {
    do {
      read_news();
      if (is_stale_) refresh(steady_now());
    } while (is_stale_);
  }

  void step() {
    if (auto answers = questions_.answers(); answers != answers_) {
      answers_ = std::move(answers);
      is_stale_ = true;
    }
    // New ports first: the rest can take a while.
    catch_up();
    if (steady_now() >= next_check_) check(steady_now());
    if (std::exchange(doubts_hooks_, false)) mend_hooks();
    if (is_stale_) catch_up();
    // Without the database we would not hear of a new port.
    const bool is_informed = database_ && database_trouble_.empty() && !database_->session().is_within_message();
    gate.open(is_informed && !doubts_hooks_ ? settled_at_ : Time::max());
  }

  void run(const std::stop_token& stop) {
    const std::stop_callback on_stop(stop, [&] { eventfd_write(signal_.get(), 1); });
    hurry_this_thread();
    has_changed_ = false;
    std::string last_failure;
    while (!stop.stop_requested()) {
      std::array<pollfd, 2> sources{{{.fd = news_.get(), .events = POLLIN}, {.fd = signal_.get(), .events = POLLIN}}};
      const auto wait =
          std::chrono::ceil<std::chrono::milliseconds>(doubts_hooks_ ? Duration() : next_check_ - steady_now());
      poll(sources.data(), sources.size(), static_cast<int>(std::max<int64_t>(0, wait.count())));
      eventfd_t ignored = 0;
      eventfd_read(signal_.get(), &ignored);
      if (stop.stop_requested()) break;
      try {
        step();
      } catch (const std::exception& error) {
        gate.close();
        is_stale_ = true;
        if (std::exchange(last_failure, error.what()) != error.what())
          log_warning(fmt::format("cannot follow this machine's ports, so probes are held back: {}", error.what()));
        std::this_thread::sleep_for(kBetweenLooksForSwitch);
      }
      if (std::exchange(has_changed_, false)) wake_();
    }
  }

  const LocalOptions options_;
  const std::function<void()> wake_;
  const std::string folder_ = find_run_folder();
  const Descriptor news_{epoll_create1(EPOLL_CLOEXEC)};  // of the database and the kernel
  const Descriptor signal_{eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  std::string ring_refusal_;
  const std::unique_ptr<CatchRing> ring_;

 public:
  ProbeGate gate;
  bool leaves_hooks = false;

 private:
  mutable std::mutex process_mutex_;  // other threads read process_

  // The rest is the follower's.
  SwitchProcess process_;
  std::optional<DatabaseConnection> database_;
  std::string database_trouble_;
  SwitchConfig config_;  // the last that was known
  DeviceFinder finder_;
  PortHooks hooks_;
  SwitchQuestions questions_;
  std::map<std::string, BridgeAnswers> answers_;
  std::map<std::string, Time> unsettled_;
  std::map<std::string, Time> recruits_;  // devices that may be ports, and until when the database may still say so
  Time settled_at_;
  Time next_check_ = steady_now() + kBetweenChecks;
  std::string published_outage_;
  bool is_stale_ = false;  // what was published may no longer be true
  unsigned postponements_ = 0;
  bool doubts_hooks_ = false;
  bool has_changed_ = false;
  std::jthread thread_;
};

LocalSwitches::LocalSwitches(const LocalOptions& options, const HookKey& key, std::function<void()> wake)
    : state_(std::make_unique<State>(options, key, std::move(wake))) {}
LocalSwitches::~LocalSwitches() = default;

std::optional<std::vector<LocalBridge>> LocalSwitches::take_bridges() { return state_->gate.take_bridges(); }
void LocalSwitches::inject(std::span<const Injection> injections) { state_->gate.inject(injections); }
std::vector<HookCatch> LocalSwitches::take_catches() { return state_->gate.take_catches(); }
std::vector<PortLoad> LocalSwitches::loads() { return state_->gate.loads(); }
void LocalSwitches::leave_hooks() { state_->leaves_hooks = true; }
std::string LocalSwitches::control_socket() const { return state_->control_socket(); }

}  // namespace flowproof::host
