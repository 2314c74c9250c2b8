#include "route/catch_rules.h"

#include <fmt/core.h>

#include "probe/draw.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kRoutineInterval = 500ms;
// Probes with the old tag may still be under way.
constexpr Duration kLinger = 150ms;
// Another instance either hears of it by then, or has given us up.
constexpr Duration kLingerInCluster = 2s;
constexpr Duration kInstallPatience = 3s;
constexpr unsigned kRoundsBeforeDoubt = 3;

bool can_be_tested(const OwnRule& own) { return !own.rule.actions->list.empty(); }

}  // namespace

void CatchRules::start(const std::vector<Rule>& found) {
  at_.own_rules.clear();
  // Those still wanted are adopted by want(); the others go.
  for (const Rule& rule : found) at_.own_rules.push_back({.rule = rule, .wanted = false, .unwanted_at = network_.now});
  ++generation_;
  awaits_mending_ = installing_ = has_given_up_ = false;
  tests_out_ = failed_rounds_ = 0;
  next_test_ = Time::max();
  tell_relay();
}

void CatchRules::want(const std::vector<Rule>& rules) {
  auto& own_rules = at_.own_rules;
  for (OwnRule& own : own_rules) {
    const bool wanted = std::ranges::any_of(rules, [&](const Rule& rule) { return rule.same_entry(own.rule); });
    if (own.wanted && !wanted) own.unwanted_at = network_.now;
    if (wanted) own.removed = false;
    network_.vantages_changed |= std::exchange(own.wanted, wanted) != wanted;
  }
  for (const Rule& rule : rules) {
    const auto own = std::ranges::find_if(own_rules, [&](const OwnRule& one) { return rule.same_entry(one.rule); });
    if (own != own_rules.end()) {
      own->rule = rule;
    } else {
      own_rules.push_back({.rule = rule});
      network_.vantages_changed = true;
    }
  }
  network_.wake_at(network_.now);
}

bool CatchRules::note_command(const Command& command) {
  const auto* flow = std::get_if<FlowCommand>(&command);
  if (flow == nullptr) return false;
  bool touched = false;
  for (OwnRule& own : at_.own_rules) {
    // Even one that is not installed yet: our add may be on its way ahead of this command.
    if (flow->kind == FlowCommand::Kind::kAdd || !flow->selects(own.rule)) continue;
    own.sent = own.confirmed = false;
    touched = true;
  }
  if (!touched) return false;
  ++generation_;
  tests_out_ = 0;
  installing_ = false;
  awaits_mending_ = network_.vantages_changed = true;
  return true;
}

void CatchRules::tell_relay() {
  if (!at_.connection) return;
  Order order{.kind = Order::Kind::kOwnRules, .connection = *at_.connection};
  for (const OwnRule& own : at_.own_rules) order.rules.push_back(own.rule);
  network_.orders.push_back(std::move(order));
}

void CatchRules::install() {
  std::vector<OwnRule*> missing;
  for (OwnRule& own : at_.own_rules) {
    // An entry that the controller uses itself is not ours to overwrite.
    if (own.wanted && !own.sent && at_.pipeline.find(own.rule) == nullptr) missing.push_back(&own);
  }
  if (missing.empty() || !at_.connection) return;
  tell_relay();
  std::ranges::stable_partition(missing, [](const OwnRule* own) { return !(own->rule.match == heartbeat_match()); });
  for (OwnRule* own : missing) {
    own->sent = true;
    network_.send(at_, openflow::encode_flow_mod("table=0," + openflow::flow_text(own->rule), at_.dialect),
                  token::kOwnRule);
  }
  refusal_.clear();
  installing_ = true;
  tests_out_ = 0;
  network_.request(*at_.connection, openflow::encode_barrier_request(at_.dialect.version),
                   [this, generation = ++generation_](ByteView /*reply*/, bool /*last*/) {
                     if (generation != generation_) return;
                     installing_ = false;
                     measures_lag_ = !has_given_up_;
                     installed_at_ = next_test_ = network_.now;
                   });
}

void CatchRules::remove(const Rule& rule) {
  if (at_.pipeline.find(rule) != nullptr) return;
  network_.send(at_,
                openflow::encode_flow_mod(
                    fmt::format("delete_strict table={},{}", rule.table, openflow::entry_text(rule)), at_.dialect),
                token::kIgnored);
}

void CatchRules::remove_unwanted() {
  // A rule stays on our list for a while after it is deleted, until the data plane has surely followed.
  const Duration margin = 20ms + (2 * at_.lag.worst());
  const Duration linger = (network_.is_clustered ? kLingerInCluster : kLinger) + at_.round_trip.patience();
  const size_t forgotten = std::erase_if(at_.own_rules, [&](OwnRule& own) {
    if (own.wanted || !network_.is_due(own.unwanted_at + (own.removed ? margin : linger))) return false;
    if (std::exchange(own.removed, true)) return true;
    remove(own.rule);
    own.sent = own.confirmed = false;
    own.unwanted_at = network_.now;
    network_.wake_at(network_.now + margin);
    return false;
  });
  if (forgotten == 0) return;
  network_.vantages_changed = true;
  tell_relay();
}

void CatchRules::remove_all() {
  for (const OwnRule& own : at_.own_rules) remove(own.rule);
  at_.own_rules.clear();
  ++generation_;
}

// If our rule is not there, the controller's rules get the packet.
Header CatchRules::harmless_packet(const Match& match) {
  if (match == heartbeat_match()) return heartbeat_header();
  const Vantage vantage{.in_ports = {port::kController}, .tag = match, .live = LiveLimits{}};
  Header packet;
  // A rule as high as ours may take every other packet, and would send it on.
  constexpr int kAttempts = 64;
  for (int attempt = 0; attempt < kAttempts; ++attempt) {
    packet = draw_packet(Cube(), vantage, network_.random).value_or(packet);
    const Run run = interpret(at_.pipeline, packet);
    const bool contested =
        !run.steps.empty() && run.steps[0].rule != nullptr && run.steps[0].rule->priority == UINT16_MAX;
    if (!contested && (obstacle_in(run, vantage) == Obstacle::kNone || attempt >= 4)) break;
  }
  return packet;
}

void CatchRules::test() {
  const bool routine =
      std::ranges::all_of(at_.own_rules, [](const OwnRule& own) { return own.confirmed || !own.wanted; });
  const bool heartbeat_works = at_.has_confirmed(heartbeat_match());
  failing_.clear();
  for (const OwnRule& own : at_.own_rules) {
    const bool is_heartbeat = own.rule.match == heartbeat_match();
    if (!own.wanted || !own.sent || !can_be_tested(own) || (own.confirmed && !routine) ||
        (!heartbeat_works && !is_heartbeat))
      continue;
    ++tests_out_;
    at_.steady_pace.spend(1);
    sender_.ping(at_, port::kTable, harmless_packet(own.rule.match),
                 [this, match = own.rule.match, generation = generation_](const std::optional<Echo>& echo) {
                   if (generation == generation_) take_result(match, echo && echo->at == &at_ && echo->by_own_rule);
                 });
  }
  // While a new rule is awaited, rounds overlap, so that we learn just when it came.
  const Duration waited = network_.now - installed_at_;
  next_test_ =
      network_.now + (routine || has_given_up_
                          ? std::max(kRoutineInterval * (network_.is_crowded() ? 4 : 1),
                                     from_seconds(10.0 * static_cast<double>(tests_out_) / network_.options.rate))
                          : std::max<Duration>(2ms + at_.round_trip.usual(), waited / 16));
  next_test_ = std::min(next_test_, network_.now + 10s);
}

void CatchRules::take_result(const Match& match, bool works) {
  for (OwnRule& own : at_.own_rules) {
    if (!works || !own.sent || own.confirmed || !(own.rule.match == match)) continue;
    own.confirmed = network_.vantages_changed = true;
    next_test_ = network_.now;
    if (match == heartbeat_match() && std::exchange(measures_lag_, false)) at_.lag.add(network_.now - installed_at_);
  }
  if (!works && at_.has_confirmed(match)) failing_.push_back(match);
  if (--tests_out_ == 0) end_round();
}

void CatchRules::end_round() {
  failed_rounds_ = failing_.empty() ? 0 : failed_rounds_ + 1;
  if (!failing_.empty() && at_.connection) {
    // The switch may only be behind with its messages, so the next round waits until it has caught up.
    next_test_ = Time::max();
    network_.request(*at_.connection, openflow::encode_barrier_request(at_.dialect.version),
                     [this](ByteView /*reply*/, bool /*last*/) { next_test_ = network_.now; });
  }
  if (failed_rounds_ < std::max(kRoundsBeforeDoubt, at_.loss.copies_needed())) return;
  failed_rounds_ = 0;
  // Whatever took one may have taken the ones that cannot be tested.
  for (OwnRule& own : at_.own_rules) {
    if (!can_be_tested(own) || std::ranges::count(failing_, own.rule.match) != 0) own.sent = own.confirmed = false;
  }
  network_.vantages_changed = true;
  network_.set_degraded(at_, "catch_rules", true,
                        "packets sent to our own rules do not come back; installing them again");
}

void CatchRules::tick() {
  if (!at_.connection || awaits_mending_) return;
  if (at_.own_rules.empty()) return network_.set_degraded(at_, "catch_rules", false);
  remove_unwanted();
  install();
  if (installing_) return;

  bool complete = true;
  const bool heartbeat_works = at_.has_confirmed(heartbeat_match());
  for (OwnRule& own : at_.own_rules) {
    // A rule that drops shows nothing. It was sent before the heartbeat rule or with it, and was not refused.
    if (own.sent && !own.confirmed && !can_be_tested(own) && heartbeat_works && refusal_.empty() &&
        network_.is_due(installed_at_ + (2 * at_.lag.worst()))) {
      own.confirmed = network_.vantages_changed = true;
    }
    complete &= own.confirmed || !own.wanted;
  }
  if (complete) {
    has_given_up_ = false;
    network_.set_degraded(at_, "catch_rules", false);
  } else if (!has_given_up_ && (!refusal_.empty() || network_.is_due(installed_at_ + kInstallPatience))) {
    has_given_up_ = true;
    next_reinstall_ = network_.now + kInstallPatience;
    network_.set_degraded(
        at_, "catch_rules", true,
        refusal_.empty()
            ? "packets sent to our own rules do not come back, so rules that need them go unchecked"
            : fmt::format("the switch refused our rules ({}), so rules that need them go unchecked", refusal_));
  } else if (has_given_up_ && network_.is_due(next_reinstall_)) {
    next_reinstall_ = network_.now + kInstallPatience;
    for (OwnRule& own : at_.own_rules) own.sent &= own.confirmed;
  }
  if ((tests_out_ == 0 || !complete) && network_.is_due(next_test_)) test();
  network_.wake_at(std::max(next_test_, network_.now + 1ms));
}

bool CatchRules::is_settled() const {
  return has_given_up_ ||
         std::ranges::all_of(at_.own_rules, [](const OwnRule& own) { return own.wanted && own.confirmed; });
}

}  // namespace flowproof
