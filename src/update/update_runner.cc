#include "update/update_runner.h"

#include <atomic>

#include "base/error.h"
#include "base/text.h"
#include "schedule/report.h"

namespace flowproof {
namespace {

using schedule::Record;

// A reply crosses two threads, either of which may be busy, before the next operation is on its way.
constexpr Duration kSlack = std::chrono::milliseconds(4);
// A window that is too small doubles in a round trip; what one that is too large has sent cannot be called back.
constexpr double kCautiousRate = 50;
constexpr Duration kTimeToCalibrate = std::chrono::seconds(5);

// Null unless we can write to it.
Switch* own_switch(const UpdateScene& scene, DatapathId datapath) {
  const auto found = scene.network.switches.find(datapath);
  return found != scene.network.switches.end() && found->second.is_ours() ? &found->second : nullptr;
}

std::vector<Switch*> switches_for(const UpdateScene& scene, const schedule::Plan& plan) {
  std::multimap<std::string, DatapathId> known;
  for (const auto& [datapath, at] : scene.network.switches) {
    if (!at.connection) continue;
    known.emplace(at.name, datapath);
    if (at.name != at.dp_id()) known.emplace(at.dp_id(), datapath);
  }
  std::vector<Switch*> switches;
  for (const schedule::SwitchFacts& facts : plan.switches) {
    const std::string name = printable(facts.name);
    const size_t count = known.count(facts.name);
    if (count == 0) throw Error(fmt::format("unknown switch \"{}\": none of that name is connected", name));
    if (count > 1) throw Error(fmt::format("several switches are called \"{}\": use its dp_id", name));
    switches.push_back(own_switch(scene, known.find(facts.name)->second));
    if (switches.back() == nullptr) throw Error(fmt::format("switch \"{}\" belongs to another instance", name));
  }
  return switches;
}

void check_flows(const schedule::Plan& plan, const std::vector<Switch*>& switches) {
  for (const schedule::Subupdate& subupdate : plan.subupdates) {
    for (uint32_t i = subupdate.first; i < subupdate.end; ++i) {
      const schedule::Operation& operation = plan.operations[i];
      try {
        if (operation.command.rule.cookie == kOwnCookie) throw Error("its cookie is that of flowproof's own rules");
        openflow::encode_flow_mod(operation.flow, switches[operation.at]->dialect);
      } catch (const Error& error) {
        throw Error(printable(fmt::format("sub-update \"{}\": operation \"{}\" cannot be sent to {}: {}", subupdate.id,
                                          operation.id, plan.switches[operation.at].name, error.what())));
      }
    }
  }
}

void keep(Update& update, Record record) {
  if (update.options.keeps_records) update.records.push_back(std::move(record));
}

void keep_with_rules(Update& update, Record record, const Pipeline& pipeline, RuleSpan rules) {
  if (!update.options.keeps_records) return;
  for (const Rule* rule : rules) record.rules.push_back(pipeline.share(rule));
  keep(update, std::move(record));
}

// Whether a modify that finds nothing is an add.
bool modify_adds(const Switch& at) { return at.dialect.version <= openflow::kVersion11; }

Json unmatched_in(const Update& update) {
  const schedule::Plan& plan = *update.plan;
  Json all = Json::array();
  for (const uint32_t place : update.unmatched) {
    const schedule::Operation& operation = plan.operations[place];
    all.push_back({{"subupdate", std::ranges::upper_bound(plan.subupdates, place, {}, &schedule::Subupdate::end)->id},
                   {"operation", operation.id},
                   {"switch", plan.switches[operation.at].name},
                   {"flow", operation.flow}});
  }
  return all;
}

// A ticket may outlive its runner, in a ledger.
uint64_t next_ticket() {
  static std::atomic<uint64_t> last = 0;
  return ++last;
}

}  // namespace

schedule::Site UpdateRunner::site_for(const UpdateScene& scene, const Switch& at, const schedule::SwitchFacts& facts) {
  const auto [known, is_new] = ids_.emplace(at.id, posts_.size());
  if (is_new) {
    const double rate = facts.rule_rate.value_or(kCautiousRate);
    scheduler_.add_switch({at.name, schedule::Window(rate, {}, kSlack)});
    posts_.push_back({.datapath = at.id, .name = at.name});
  }
  Post& post = posts_[known->second];
  if (!post.connection) {
    post.connection = at.connection;
    post.tables_read = at.tables_read;
  }
  const int64_t rules = static_cast<int64_t>(at.pipeline.size()) - scene.confirmer_of(at.id).ledger().untaken_growth();
  scheduler_.set_rules(known->second, rules, static_cast<int64_t>(at.own_rules.size()));
  return {known->second, &at.pipeline, modify_adds(at)};
}

void UpdateRunner::accept(const UpdateScene& scene, const std::shared_ptr<Update>& update) {
  const schedule::Plan& plan = *update->plan;
  if (scheduler_.task_count() + plan.operations.size() > 2 * schedule::kMaxOperations)
    throw Error("too many operations since the last time that no update was running; wait until none is");
  const std::vector<Switch*> switches = switches_for(scene, plan);
  check_flows(plan, switches);
  Running running{update};
  std::vector<schedule::Site> sites;
  for (size_t i = 0; i < switches.size(); ++i) {
    sites.push_back(site_for(scene, *switches[i], plan.switches[i]));
    running.posts.push_back(sites.back().id);
  }
  Network& network = scene.network;
  const UpdateOptions& options = update->options;
  running_.emplace(scheduler_.add(update->plan, options.policy, sites, network.now, options.done), std::move(running));
  for (uint32_t i = 0; i < plan.operations.size() && options.keeps_records; ++i) {
    const Pipeline& tables = *sites[plan.operations[i].at].tables;
    const std::vector<const Rule*> found = schedule::touched_by(tables, plan.operations[i].command);
    if (!found.empty()) keep_with_rules(*update, {Record::Kind::kFound, i}, tables, found);
  }
  keep(*update, {Record::Kind::kBegun});
  for (Switch* own : switches) {
    scene.confirmer_of(own->id).ledger().calibrate(!options.trusts_barriers);
    own->wake = true;
  }
  calibrated_by_ = network.now + kTimeToCalibrate;
  network.wake_at(network.now);
}

void UpdateRunner::send(const UpdateScene& scene, Flight flight) {
  Network& network = scene.network;
  Post& post = posts_[flight.send.at];
  const Switch& at = network.switches.at(post.datapath);
  Update& update = *flight.update;
  const schedule::Operation& operation = update.plan->operations[flight.send.operation];
  Order order{.kind = Order::Kind::kChange, .connection = *post.connection};
  try {
    order.message = openflow::encode_flow_mod(operation.flow, at.dialect);
  } catch (const Error& error) {
    network.wake_at(network.now);
    return fail(flight, fmt::format("cannot be sent to {} any more: {}", post.name, error.what()));
  }
  order.ticket = {next_ticket(), update.options.trusts_barriers};
  order.sequence = scene.confirmer_of(post.datapath).expect_barrier(order.connection, order.ticket);
  const FlowCommand& command = operation.command;
  const std::vector<const Rule*> touched = schedule::touched_by(at.pipeline, command);
  keep_with_rules(update, {Record::Kind::kSent, flight.send.operation}, at.pipeline, touched);
  const bool may_add = command.kind == FlowCommand::Kind::kAdd || (command.adds_if_absent && modify_adds(at));
  if (touched.empty() && !may_add) update.unmatched.insert(flight.send.operation);
  flight.changes_one_rule = schedule::is_exact(command) && touched.size() <= 1;
  if (post.flights.empty()) post.last_news = network.now;
  post.flights.emplace(order.ticket.number, flight);
  network.orders.push_back(std::move(order));
  network.wake_at(network.now + from_seconds(update.options.timeout));
}

void UpdateRunner::note_done(const Flight& flight, Time now) {
  keep(*flight.update, {Record::Kind::kDone, flight.send.operation});
  scheduler_.note_done(flight.send.task, now);
}

void UpdateRunner::fail(const Flight& flight, const std::string& cause) {
  const std::string& id = flight.update->plan->operations[flight.send.operation].id;
  scheduler_.note_failed(flight.send.task, fmt::format("operation {} {}", id, cause));
}

void UpdateRunner::take(Post& post, const Receipt& receipt, Time now) {
  using Kind = Receipt::Kind;
  const auto doubt = post.doubts.find(receipt.ticket);
  if (doubt != post.doubts.end() && receipt.kind == Kind::kProved && doubt->second.flight.changes_one_rule)
    post.flights.emplace(receipt.ticket, post.doubts.extract(doubt).mapped().flight);
  const auto found = post.flights.find(receipt.ticket);
  if (found == post.flights.end()) return;
  const Flight flight = found->second;
  Update& update = *flight.update;
  post.last_news = now;
  if (receipt.kind != Kind::kTaken) post.flights.erase(found);
  switch (receipt.kind) {
    case Kind::kTaken: return scheduler_.note_taken(flight.send.task, now);
    case Kind::kRefused:
      keep(update, {Record::Kind::kRefused, flight.send.operation});
      return fail(flight, fmt::format("was refused by {}: {}", post.name, receipt.error));
    case Kind::kUnconfirmed:
      post.doubts.emplace(receipt.ticket, Doubt{flight, now, now});
      return scheduler_.note_taken(flight.send.task, now);
    case Kind::kProved: ++update.proved; break;
    case Kind::kAssumed: ++update.assumed; break;
    case Kind::kAcknowledged: ++update.acknowledged; break;
  }
  if (update.options.drain_ms == 0 || !scheduler_.precedes_delete(flight.send.task)) return note_done(flight, now);
  scheduler_.note_taken(flight.send.task, now);
  draining_.emplace(now + std::max(from_seconds(update.options.drain_ms / 1000), drain_at_least_), flight);
}

// An overloaded switch or host loses probes, or returns them too late, so a doubt gets more time. A late proof does not
// say which rule it is of, and is no use to an operation on several.
void UpdateRunner::end_doubts(Network& network, Post& post, const Switch& at) {
  for (auto next = post.doubts.begin(); next != post.doubts.end();) {
    auto& [flight, since, calm_since] = next->second;
    if (at.round_trip.congestion() > 1) calm_since = network.now;
    const Duration timeout = from_seconds(flight.update->options.timeout);
    if (flight.changes_one_rule && !network.is_due(std::min(calm_since + (timeout / 3), since + timeout))) {
      ++next;
      continue;
    }
    fail(flight, fmt::format("was acknowledged by {}, but no probe shows that it has taken effect", post.name));
    next = post.doubts.erase(next);
  }
}

void UpdateRunner::lose(schedule::SwitchId id, const std::string& cause) {
  Post& post = posts_[id];
  post.connection.reset();
  const std::string text = fmt::format("switch {} was lost: {}", post.name, cause);
  for (const auto& [ticket, flight] : std::exchange(post.flights, {})) scheduler_.note_failed(flight.send.task, text);
  for (const auto& [ticket, doubt] : std::exchange(post.doubts, {}))
    scheduler_.note_failed(doubt.flight.send.task, text);
  scheduler_.note_lost(id, text);
}

bool UpdateRunner::follow(const UpdateScene& scene, schedule::SwitchId id) {
  Network& network = scene.network;
  Post& post = posts_[id];
  if (!post.connection) return false;
  Switch* own = own_switch(scene, post.datapath);
  if (own == nullptr) {
    lose(id, "its connection ended");
    return false;
  }
  const Switch& at = *own;
  Ledger& ledger = scene.confirmer_of(own->id).ledger();
  for (const Receipt& receipt : ledger.take_receipts()) take(post, receipt, network.now);
  end_doubts(network, post, at);
  if (at.connection != post.connection || own->tables_read != post.tables_read) {
    // The monitor has lost track of what was under way. A flow command does no harm when it is repeated.
    post.connection = at.connection;
    post.tables_read = own->tables_read;
    for (const auto& [ticket, flight] : std::exchange(post.flights, {})) send(scene, flight);
  }
  scheduler_.set_rules(id, static_cast<int64_t>(at.pipeline.size()) - ledger.untaken_growth(),
                       static_cast<int64_t>(at.own_rules.size()));
  if (!post.flights.empty()) {
    const double timeout = post.flights.begin()->second.update->options.timeout;
    if (network.is_due(post.last_news + from_seconds(timeout))) lose(id, fmt::format("no answer for {} s", timeout));
  }
  longest_flight_ = std::max(longest_flight_, at.round_trip.patience());
  scheduler_.guess_round_trip(id, ledger.round_trip());
  return ledger.is_calibrating() && !network.is_due(calibrated_by_);
}

void UpdateRunner::advance(const UpdateScene& scene) {
  Network& network = scene.network;
  bool is_calibrating = false;
  drain_at_least_ = std::exchange(longest_flight_, {});
  for (schedule::SwitchId id = 0; id < posts_.size(); ++id) is_calibrating |= follow(scene, id);
  while (!draining_.empty() && network.is_due(draining_.begin()->first))
    note_done(draining_.extract(draining_.begin()).mapped(), network.now);
  if (is_calibrating) return;
  for (const schedule::Scheduler::Send& one : scheduler_.dispatch(network.now))
    send(scene, {one, running_.at(one.plan).update.get()});
  for (auto next = running_.begin(); next != running_.end();) {
    const auto& [id, running] = *next;
    Update& update = *running.update;
    update.started = update.started.value_or(network.now);
    update.elapsed = network.now - *update.started;
    update.progress = scheduler_.progress(id);
    if (update.progress.is_over) conclude(scene, id, running);
    next = update.report ? running_.erase(next) : std::next(next);
  }
}

void UpdateRunner::cancel(const Update& update) {
  for (const auto& [id, running] : running_) {
    if (running.update.get() == &update) scheduler_.cancel(id);
  }
}

void UpdateRunner::abandon(const UpdateScene& scene) {
  for (const auto& [id, running] : std::exchange(running_, {})) conclude(scene, id, running);
}

void UpdateRunner::conclude(const UpdateScene& scene, schedule::PlanId id, const Running& running) {
  Update& update = *running.update;
  const Time started = update.started.value_or(scene.network.now);
  Json report =
      schedule::make_report(scheduler_, id, *update.plan, update.options.policy, started, started + update.elapsed);
  report["confirm"] = update.options.trusts_barriers ? "barrier" : "probe";
  report["summary"].update(
      {{"proved", update.proved}, {"assumed", update.assumed}, {"acknowledged", update.acknowledged}});
  for (size_t i = 0; i < running.posts.size() && !update.options.trusts_barriers; ++i) {
    Switch* own = own_switch(scene, posts_[running.posts[i]].datapath);
    if (own == nullptr) continue;
    const Ledger& ledger = scene.confirmer_of(own->id).ledger();
    const char* seen = ledger.answers_early() ? "early" : "honest";
    report["switches"][i]["barriers"] = ledger.has_markers() ? seen : "unknown";
  }
  report["unmatched"] = unmatched_in(update);
  keep(update, {update.is_whole() ? Record::Kind::kFinished : Record::Kind::kStopped});
  update.report = std::move(report);
}

}  // namespace flowproof
