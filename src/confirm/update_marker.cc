#include "confirm/update_marker.h"

#include <fmt/format.h>

namespace flowproof {
namespace {

using namespace std::chrono_literals;

// Locally administered. The rest starts at random, so that what an earlier run has left is not taken for ours.
constexpr uint64_t kSourcePrefix = 0x024700000000;

Fate returned_from(uint64_t source) {
  Header header = heartbeat_header();
  header.set(field::kEthSrc, source);
  return {Sighting(port::kController, header)};
}

}  // namespace

void Marker::send(std::function<void()> on_seen) {
  if (latest_ == 0) {
    latest_ = kSourcePrefix + network_.random.below(size_t{1} << 31);
    shown_ = heartbeat_header().get(field::kEthSrc);
  }
  on_seen_ = std::move(on_seen);
  first_ = latest_ + 1;
  was_late_ = false;
  patience_ = 2 * std::max(network_.options.settle, at_.lag.worst());
  install();
}

void Marker::install() {
  const auto heartbeat =
      std::ranges::find(at_.own_rules, heartbeat_match(), [](const OwnRule& own) { return own.rule.match; });
  Bytes source(6);
  store_be(source, 0, source.size(), ++latest_);
  Rule rule = heartbeat->rule;
  rule.actions =
      openflow::parse_flow(fmt::format("actions=mod_dl_src:{:02x},{}", fmt::join(source, ":"), rule.actions->text))
          .rule.actions;
  const ConnectionId connection = *at_.connection;
  const uint32_t token =
      network_.expect_reply(connection, [this](ByteView refusal, bool /*last*/) { is_hopeless_ |= !refusal.empty(); });
  network_.send(at_, openflow::encode_flow_mod("table=0," + openflow::flow_text(rule), at_.dialect), token);
  next_look_ = Time::max();
  next_install_ = network_.now + patience_;
  network_.request(connection, openflow::encode_barrier_request(at_.dialect.version),
                   [this, connection, token, source = latest_, sent = network_.now](ByteView /*reply*/, bool /*last*/) {
                     network_.forget_request(connection, token);
                     if (source != latest_) return;
                     quickest_barrier_ = std::min(quickest_barrier_, network_.now - sent);
                     acknowledged_ = next_look_ = network_.now;
                     network_.wake_at(network_.now);
                   });
}

void Marker::look() {
  ProbeRequest request{.packet = heartbeat_header(),
                       .purpose = Purpose::kMarker,
                       .fates = {returned_from(shown_), returned_from(latest_)},
                       .hasty = true};
  request.packet.set(field::kInPort, port::kController);
  next_look_ =
      network_.now + std::max<Duration>({1ms, at_.round_trip.usual() / 2, (network_.now - acknowledged_) / 16});
  network_.wake_at(next_look_);
  at_.urgent_pace.spend(sender_.send(at_, request, [this, first = first_](const ProbeResult& result) {
    if (first != first_ || !is_out() || result.copies[0].empty()) return;
    take_sighting(result.copies[0][0].packet().get(field::kEthSrc), result.sent);
  }));
}

void Marker::take_sighting(uint64_t source, Time sent) {
  shown_ = source;
  if (source < first_ || source > latest_) {
    was_late_ = answers_early_ = true;
    return;
  }
  ++times_seen_;
  at_.lag.add(was_late_ ? sent - acknowledged_ : Duration::zero());
  std::exchange(on_seen_, {})();
  network_.wake_at(network_.now);
}

void Marker::tick() {
  if (!can_be_sent()) on_seen_ = {};
  if (!is_out()) return;
  if (!network_.is_due(next_install_)) {
    if (next_look_ != Time::max() && network_.is_due(next_look_)) look();
  } else if (times_seen_ == 0) {
    is_hopeless_ = true;
    on_seen_ = {};
  } else {
    // The plain rule may have been put back over it.
    patience_ *= 2;
    install();
  }
}

}  // namespace flowproof
