#include "route/probe_retry.h"

namespace flowproof {

std::optional<std::vector<Fate>> ProbeRetry::expected_of(const Header& packet, size_t vantage, Time sent) const {
  return expected_of(packet, interpret(at_.pipeline, packet), vantage, sent);
}

std::optional<std::vector<Fate>> ProbeRetry::expected_of(const Header& packet, const Run& run, size_t vantage,
                                                         Time sent) const {
  const std::vector<Vantage>& vantages = at_.probes.prober().vantages();
  if (!at_.can_probe() || at_.quiet_at > sent || vantage >= vantages.size() || !can_inject(packet, vantages[vantage]) ||
      at_.pending.disturbs(at_.pipeline, packet, sent)) {
    return std::nullopt;
  }
  if (obstacle_in(run, vantages[vantage]) != Obstacle::kNone || !may_send(packet)) return std::nullopt;
  return fates_of(run, vantages[vantage]);
}

void ProbeRetry::observe(const Request& request, Handler handler) {
  waiting_.emplace(network_.now, Job{request, std::move(handler)});
  network_.wake_at(network_.now);
}

void ProbeRetry::tick() {
  constexpr size_t kAtOnce = 256;
  const size_t most_controlled = traits().controlled_at_once;
  while (!waiting_.empty() && under_way_ < kAtOnce && controlled_ < most_controlled &&
         network_.is_due(waiting_.begin()->first)) {
    if (!sender_.has_window(at_)) return network_.wake_at(network_.now + std::chrono::milliseconds(1));
    if (!at_.urgent_pace.allows(network_.now)) return network_.wake_at(at_.urgent_pace.next());
    send(std::move(waiting_.extract(waiting_.begin()).mapped()));
  }
}

void ProbeRetry::send(Job job) {
  std::optional<std::vector<Fate>> expected = expected_of(job.request.packet, job.request.vantage, network_.now);
  if (!expected) return job.handler(std::nullopt);
  // Most packets do as they should, and one copy that arrives shows it.
  const bool quick = job.request.spacing == Duration::zero();
  const bool plain = quick && job.attempts == 0 && !is_among({}, *expected);
  // Controls bring the answer sooner, but in a long queue it is the number of packets that counts.
  constexpr size_t kShortQueue = 64;
  const ProbeRequest request{.packet = job.request.packet,
                             .purpose = job.request.purpose,
                             .rule = job.request.rule.get(),
                             .copies = plain ? 1 : at_.loss.copies_needed(),
                             .fates = *expected,
                             .controlled = !plain || backlog() < kShortQueue,
                             .brisk = quick};
  ++under_way_;
  controlled_ += static_cast<size_t>(request.controlled);
  at_.urgent_pace.spend(sender_.send(at_, request,
                                     [this, controlled = request.controlled, job = std::move(job),
                                      expected = std::move(*expected)](const ProbeResult& result) {
                                       --under_way_;
                                       controlled_ -= static_cast<size_t>(controlled);
                                       network_.wake_at(network_.now);
                                       take_result(job, expected, result);
                                     }));
}

void ProbeRetry::take_result(Job job, const std::vector<Fate>& expected, const ProbeResult& result) {
  constexpr unsigned kSpareAttempts = 8;
  if (expected_of(job.request.packet, job.request.vantage, result.sent) != expected) return job.handler(std::nullopt);
  const Fate fate = result.fate(expected);
  if (is_among(fate, expected) && (result.conclusive || !fate.empty())) {
    if (job.agreeing > 0 && job.seen && job.seen->size() < fate.size()) at_.loss.add(job.agreeing, job.agreeing + 1);
    return job.handler(fate);
  }
  // One copy that goes missing is no more than a hint. A hook that sees a wrong copy needs no control to be believed.
  const bool has_wrong_copy = !is_part_of_any(fate, expected);
  if (result.conclusive ? result.copies.size() > 1 || has_wrong_copy
                        : has_wrong_copy && at_.route == RouteKind::kLocal) {
    if (job.seen && !std::ranges::includes(fate, *job.seen) && !std::ranges::includes(*job.seen, fate))
      job.agreeing = 0;
    if (!job.seen || job.agreeing == 0 || fate.size() > job.seen->size()) job.seen = fate;
    if (++job.agreeing >= job.request.rounds + (at_.loss.is_rare() ? 0 : 2)) return job.handler(job.seen);
  }
  // More tries would only add to the load that spoilt this one, and the rounds will come by again.
  const bool is_suspect = job.request.purpose == Purpose::kRecheck && !network_.options.is_one_pass;
  if (is_suspect && !result.conclusive && job.agreeing == 0 && at_.overloaded_until > network_.now)
    return job.handler(std::nullopt);
  if (++job.attempts > job.request.rounds + kSpareAttempts) return job.handler(std::nullopt);
  const Time next = result.sent + job.request.spacing;
  waiting_.emplace(next, std::move(job));
}

}  // namespace flowproof
