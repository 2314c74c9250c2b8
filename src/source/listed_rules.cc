#include "source/listed_rules.h"

#include "source/file_rules.h"
#include "source/table_diff.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr Duration kGroupInterval = 250ms;
constexpr Duration kTableInterval = 1s;
// Reading takes at most a twentieth of the switch's time.
constexpr int kRestPerReading = 20;

constexpr Duration kQuietWhileBehind = 100ms;

}  // namespace

ListedRules::ListedRules(Network& network, ConnectionId connection, uint8_t version, Switch& at, RuleListener& listener,
                         const ChangeTracker& tracker, bool follows)
    : network_(network),
      connection_(connection),
      version_(version),
      at_(at),
      listener_(listener),
      tracker_(tracker),
      follows_(follows) {}

void ListedRules::start() {
  if (!follows_) return;
  has_monitor_ = true;
  network_.request(connection_, openflow::encode_flow_monitor_request(version_), [this](ByteView reply, bool /*last*/) {
    if (!reply.empty() && openflow::type_of(reply) == openflow::Type::kError &&
        openflow::decode_error(reply) != "OFPMOFC_MONITOR_EXISTS")
      has_monitor_ = false;
  });
  network_.send_unheeded(connection_, openflow::encode_group_watch_request(version_));
  // Whatever changed between the first reading and now has not been told.
  read_afresh();
}

void ListedRules::read_afresh() {
  is_behind_ = owes_rules_ = true;
  last_group_bytes_.clear();
  next_reading_ = network_.now;
  network_.wake_at(network_.now);
}

Duration ListedRules::grace() const { return follows_ ? kSlowestCache : Duration::zero(); }

Pipeline& ListedRules::target() { return at_.listed ? *at_.listed : at_.pipeline; }

void ListedRules::apply(const Delta& delta, bool restarts_timers) {
  if (delta.empty()) return;
  carry_out(target(), delta);
  at_.listed ? listener_.note_listed(delta) : listener_.note_made(delta, restarts_timers);
}

void ListedRules::take(ByteView message) {
  constexpr size_t kMostCached = 4096;
  if (cache_.size() > kMostCached) cache_.clear();

  for (openflow::FlowUpdate& update : openflow::decode_flow_updates(message, cache_)) take_update(std::move(update));
}

void ListedRules::take_update(openflow::FlowUpdate update) {
  using enum openflow::FlowUpdate::Kind;
  switch (update.kind) {
    case kAdded:
    case kModified:
    case kRemoved: {
      if (update.rule.cookie == kOwnCookie) return;
      const SharedRule before = target().share(target().find(update.rule));
      const SharedRule after = update.kind == kRemoved ? nullptr : std::make_shared<const Rule>(std::move(update.rule));
      if (before || after) apply({.rules = {{before, after}}}, update.kind == kAdded);
      return;
    }
    case kOwn:
      // It is in the pipeline already, unless it has crossed a change of the controller's. No probe need wait for that.
      owes_rules_ = true;
      return;
    case kPaused: is_paused_ = true; return;
    case kResumed: is_paused_ = false; [[fallthrough]];
    case kUntold: is_behind_ = owes_rules_ = true; [[fallthrough]];
    case kGroups: next_reading_ = network_.now;
  }
}

void ListedRules::catch_up(Handler then) {
  waiting_.push_back(std::move(then));
  next_reading_ = network_.now;
  network_.wake_at(network_.now);
  at_.wake = true;
}

void ListedRules::read() {
  Reading& reading = reading_.emplace(Reading());
  reading.with_rules = std::exchange(owes_rules_, false) || !has_monitor_ || is_paused_;
  reading.began = network_.now;
  reading.applied = at_.applied;
  reading.waiting = std::exchange(waiting_, {});
  next_reading_ = Time::max();
  if (!reading.with_rules) return read_groups();
  network_.request(
      connection_, openflow::encode_flows_request(version_, at_.is_open_vswitch), [this](ByteView reply, bool last) {
        if (!reading_) return;
        auto records = reply.empty() ? std::nullopt : openflow::decode_flow_stats(reply, cache_);
        reading_->failed |= !records;
        for (openflow::FlowRecord& record : std::move(records).value_or(std::vector<openflow::FlowRecord>())) {
          if (record.rule.cookie != kOwnCookie)
            reading_->rules.push_back(std::make_shared<const Rule>(std::move(record.rule)));
        }
        if (!last) return;
        if (reading_->failed) return end_reading();
        // The list may be older than a change of our own that is in the pipeline.
        if (at_.listed || reading_->applied == at_.applied) {
          apply(rule_differences(target(), std::exchange(reading_->rules, {})), false);
        } else {
          owes_rules_ = true;
        }
        read_groups();
      });
}

void ListedRules::read_groups() {
  if (version_ == openflow::kVersion10 && !follows_) return end_reading();
  network_.request(connection_, openflow::encode_groups_request(version_), [this](ByteView reply, bool last) {
    if (!reading_) return;
    reading_->failed |= reply.empty();
    // A switch without groups refuses the question.
    if (!reply.empty() && openflow::type_of(reply) != openflow::Type::kError) {
      const std::optional<std::vector<Group>> some = openflow::decode_groups(reply, cache_);
      reading_->failed |= !some;
      if (some) reading_->groups.insert(reading_->groups.end(), some->begin(), some->end());
      append(reading_->group_bytes, reply.subspan(openflow::kHeaderSize));
    }
    if (!last) return;
    if (!reading_->failed && std::exchange(last_group_bytes_, reading_->group_bytes) != reading_->group_bytes) {
      apply(group_differences(target(), reading_->groups), false);
      if (at_.intent == Intent::kFile && !expects_groups(network_.options, at_)) {
        const Delta delta = group_differences(at_.pipeline, reading_->groups);
        carry_out(at_.pipeline, delta);
        listener_.note_made(delta, false);
      }
    }
    end_reading();
  });
}

void ListedRules::end_reading() {
  const Reading done = std::exchange(reading_, std::nullopt).value_or(Reading());
  owes_rules_ |= done.failed && done.with_rules && follows_;
  is_behind_ &= owes_rules_;
  const Duration rest = std::max(has_monitor_ ? kGroupInterval : kTableInterval,
                                 std::min<Duration>(kRestPerReading * (network_.now - done.began), 10s));
  if (follows_)
    next_reading_ = std::min(next_reading_, network_.now + (done.with_rules && has_monitor_ ? kGroupInterval : rest));
  for (const Handler& then : done.waiting) then(!done.failed && !owes_rules_);
  at_.wake = true;
}

void ListedRules::tick() {
  // A relayed controller's changes are confirmed one by one, whatever the list says.
  if (!is_current() && at_.intent != Intent::kRelayed) {
    at_.quiet_at = std::max(at_.quiet_at, network_.now + kQuietWhileBehind);
    network_.wake_at(network_.now + (kQuietWhileBehind / 2));
  }
  // A change of our own that is on its way would not be in the list.
  if (!reading_ && !tracker_.first_open(connection_) && network_.is_due(next_reading_)) read();
}

void ListedRules::abandon() {
  if (reading_) std::ranges::move(reading_->waiting, std::back_inserter(waiting_));
  reading_.reset();
  for (const Handler& then : std::exchange(waiting_, {})) then(false);
}

}  // namespace flowproof
