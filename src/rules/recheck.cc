#include "rules/recheck.h"

namespace flowproof {
namespace {

using namespace std::chrono_literals;

constexpr unsigned kRoundsBeforeAlarm = 3;

// Where a change can come and go unheard, the rule must be listed and fail this many times in turn.
constexpr unsigned kConfirmationsUnheard = 3;
constexpr Duration kPostponement = 100ms;
constexpr unsigned kMostPostponements = 12;

}  // namespace

void Recheck::run(SharedRule rule, const Header& packet, size_t vantage, Handler handler) {
  observe(std::make_shared<Case>(Case{std::move(rule), {packet, vantage}, std::move(handler)}));
}

void Recheck::observe(const SharedCase& one) {
  // Reading the tables between the rounds spaces them well enough.
  const bool is_prompt = source_ == nullptr || source_->is_prompt();
  const ProbeRetry::Request request{.packet = one->seen.packet,
                                    .vantage = one->seen.vantage,
                                    .rounds = is_prompt ? kRoundsBeforeAlarm : 1,
                                    .spacing = is_prompt ? retry_.traits().recheck_spacing : Duration::zero(),
                                    .purpose = Purpose::kRecheck,
                                    .rule = one->rule};
  one->began = network_.now;
  expiry_.note_probe(one->rule.get(), request.rounds * at_.loss.copies_needed());
  retry_.observe(request, [this, one](const std::optional<Fate>& fate) {
    const auto expected = retry_.expected_of(one->seen.packet, one->seen.vantage, network_.now);
    if (!fate || !expected || is_among(*fate, *expected) || source_ == nullptr) {
      network_.note(at_,
                    fmt::format("rule {}: no fault, as the failure did not repeat for certain", to_text(*one->rule)));
      return one->handler({.came_back = fate && !fate->empty()});
    }
    one->seen.expected = *expected;
    one->seen.observed = *fate;
    source_->catch_up([this, one](bool caught_up) { caught_up ? judge(one) : one->handler({}); });
  });
}

// The datapath's cache follows a change of the rules or of a port a little later.
bool Recheck::may_be_lagging(const Case& one) const {
  const Duration grace = source_ != nullptr ? source_->grace() : Duration::zero();
  if (grace > Duration::zero() && at_.pending.disturbs(at_.pipeline, one.seen.packet, one.began - grace)) return true;
  // Only a local probe stays in the cache for long enough to meet an entry from before a port changed.
  if (at_.route != RouteKind::kLocal) return false;
  const Time since = one.began - kSlowestCache;
  const Run run = interpret(at_.pipeline, one.seen.packet);
  return std::ranges::any_of(at_.port_changed_at, [&](const auto& changed) {
    const Port port = changed.first;
    return changed.second > since && (!run.groups.empty() || port == one.seen.packet.get(field::kInPort) ||
                                      std::ranges::count(run.emissions, port, &Emission::port) != 0 ||
                                      std::ranges::count(one.seen.observed, port, &Sighting::port) != 0);
  });
}

void Recheck::judge(const SharedCase& one) {
  network_.wake_at(network_.now);
  if (source_ == nullptr || retry_.expected_of(one->seen.packet, one->seen.vantage, one->began) != one->seen.expected) {
    network_.note(at_, fmt::format("rule {}: no fault, as the rules have changed meanwhile", to_text(*one->rule)));
    return one->handler({});
  }
  if (may_be_lagging(*one)) {
    network_.note(at_, fmt::format("rule {}: waiting for the cache to follow a recent change", to_text(*one->rule)));
    ++one->postponements > kMostPostponements ? one->handler({})
                                              : void(postponed_.emplace(network_.now + kPostponement, one));
    return;
  }
  if (!source_->is_prompt() && ++one->confirmations < kConfirmationsUnheard) return observe(one);
  expiry_.check(one->rule, [this, one](bool is_fault) {
    network_.note(at_, fmt::format("rule {}: {}", to_text(*one->rule),
                                   is_fault ? "the failure stands" : "no fault, as it has timed out"));
    network_.wake_at(network_.now);
    one->handler({.failure = is_fault ? std::optional(one->seen) : std::nullopt});
  });
}

void Recheck::tick() {
  while (!postponed_.empty() && network_.is_due(postponed_.begin()->first))
    observe(postponed_.extract(postponed_.begin()).mapped());
}

}  // namespace flowproof
