#include <cmath>
#include <set>

#include "base/error.h"
#include "base/text.h"
#include "cli/terminal.h"
#include "cli/update_runs.h"
#include "daemon/service_options.h"
#include "io/log.h"
#include "update/update_desk.h"

namespace flowproof::cli {
namespace {

using namespace std::chrono_literals;

void check_names(const LiveRun& run, const std::vector<std::string>& names) {
  for (const schedule::Submission& submission : run.submissions) {
    for (const schedule::SwitchFacts& facts : submission.plan->switches) {
      const bool is_dp_id = facts.name.size() == 16 && parse_number("0x" + facts.name);
      if (is_dp_id || std::ranges::count(names, facts.name) != 0) continue;
      throw Error(fmt::format("unknown switch \"{0}\": give it as {0}=TARGET, or use --monitor or --simulate",
                              printable(facts.name)));
    }
  }
}

// How many rules of ours a switch can take, and still leave the update some room to move in.
size_t room_for_own_rules(const LiveRun& run, const Switch& at) {
  if (run.options.trusts_barriers) return 0;
  double table_size = INFINITY;
  int64_t growth = 0;
  for (const schedule::Submission& submission : run.submissions) {
    const schedule::Plan& plan = *submission.plan;
    for (uint32_t place = 0; place < plan.switches.size(); ++place) {
      const schedule::SwitchFacts& facts = plan.switches[place];
      if (!facts.table_size || (facts.name != at.name && facts.name != at.dp_id())) continue;
      table_size = std::min(table_size, *facts.table_size);
      growth += schedule::growth_of(submission.plan, place, at.pipeline);
    }
  }
  if (std::isinf(table_size)) return SIZE_MAX;
  constexpr int64_t kToMoveIn = 4;
  const int64_t spare =
      std::llround(table_size) - static_cast<int64_t>(at.pipeline.size()) - std::max<int64_t>(growth, 0);
  // The one rule that markers need is worth more than room.
  return std::max<int64_t>(spare - kToMoveIn, spare >= 2 ? 1 : 0);
}

class Driver {
 public:
  explicit Driver(const LiveRun& run) : run_(run), ids_(run.submissions.size()), bar_("Updating", operations_in(run)) {}

  // Returns whether there is more to do.
  bool advance(Monitor& monitor) {
    Network& network = monitor.network();
    if (!began_ && !is_ready(monitor)) return true;
    began_ = began_.value_or(network.now);
    bool has_more = false;
    for (size_t i = 0; i < ids_.size(); ++i) {
      if (!ids_[i] && network.is_due(*began_ + run_.submissions[i].after)) submit(monitor, i);
      has_more |= !ids_[i];
    }
    desk_.advance(monitor.update_scene());
    try {
      write_journal();
    } catch (const Error&) {
      // What is not in the journal must not be sent.
      std::erase_if(network.orders, [](const Order& order) { return order.kind == Order::Kind::kChange; });
      throw;
    }
    bar_.advance(desk_.operations_done() - std::exchange(shown_, desk_.operations_done()));
    return has_more || !desk_.is_idle();
  }

  void stop(Monitor& monitor) { desk_.abandon(monitor.update_scene()); }

  std::vector<Json> reports() {
    std::vector<Json> all;
    for (const std::optional<std::string>& id : ids_) {
      if (id && !id->empty()) all.push_back(desk_.status(*id, SIZE_MAX).at("report"));
    }
    return all;
  }

 private:
  static size_t operations_in(const LiveRun& run) {
    size_t count = 0;
    for (const schedule::Submission& submission : run.submissions) count += submission.plan->operations.size();
    return count;
  }

  bool is_ready(Monitor& monitor) {
    constexpr Duration kTimeToAnswer = 20s;
    Network& network = monitor.network();
    deadline_ = deadline_.value_or(network.now + kTimeToAnswer);
    if (!monitor.dialled_switches()) return false;
    return run_.options.trusts_barriers || monitor.is_ready() || network.is_due(*deadline_);
  }

  void submit(Monitor& monitor, size_t place) {
    const schedule::Plan& plan = *run_.submissions[place].plan;
    try {
      ids_[place] = desk_.submit(monitor.update_scene(), plan, run_.options).at("id").get<std::string>();
    } catch (const Error& error) {
      if (monitor.network().now == began_) throw;
      // The plans that are under way go on.
      log_warning(fmt::format("{} is refused: {}", plan.name, error.what()));
      ids_[place] = "";
    }
    if (run_.journal != nullptr) run_.journal->append(Json::array({run_.heading}));
  }

  void write_journal() {
    for (size_t before = SIZE_MAX; run_.journal != nullptr && before != records_;) {
      const Json status = desk_.status(ids_.front().value(), records_);
      run_.journal->append(status.at("records"));
      before = std::exchange(records_, status.at("next").get<size_t>());
    }
  }

  const LiveRun& run_;

  UpdateDesk desk_;
  std::vector<std::optional<std::string>> ids_;  // null until the plan's time has come; empty if it was refused
  std::optional<Time> deadline_, began_;
  size_t records_ = 0;
  ProgressBar bar_;
  size_t shown_ = 0;
};

}  // namespace

std::vector<Json> run_alone(const UpdateCommandOptions& command, const LiveRun& run) {
  ServiceOptions service = service_options(command);
  stand_beside(command.targets, service);
  service.outlives_targets = true;
  service.monitor.confirms = !run.options.trusts_barriers;
  service.monitor.confirm_rate = command.probe_rate;
  service.monitor.room_for_own_rules = [&run, rooms = std::map<DatapathId, size_t>()](const Switch& at) mutable {
    if (!rooms.contains(at.id)) rooms[at.id] = room_for_own_rules(run, at);
    return rooms[at.id];
  };
  check_names(run, service.monitor.names_by_connection);
  Driver driver(run);
  const auto on_events = [](const std::vector<Event>& events) {
    for (const Event& event : events) {
      if (event.name == "degraded" || event.name == "tag_conflict" || event.name == "fault") log_warning(event.summary);
    }
  };
  run_service(service, {.on_events = on_events,
                        .on_step = [&](Monitor& monitor) { return driver.advance(monitor); },
                        .on_stopping = [&](Monitor& monitor) { driver.stop(monitor); }});
  return driver.reports();
}

}  // namespace flowproof::cli
