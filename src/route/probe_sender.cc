#include "route/probe_sender.h"

#include "model/frame.h"

namespace flowproof {
namespace {

// A serial number is also the time of sending, in nanoseconds, so that even a packet we gave up on tells its delay.
uint64_t serial_at(Time time) { return std::chrono::nanoseconds(time.time_since_epoch()).count(); }

// Whether no more can come, if the packet fares as one of `fates` says.
bool is_complete(const Fate& seen, const std::vector<Fate>& fates) {
  return is_among(seen, fates) && std::ranges::none_of(fates, [&](const Fate& other) {
           return other.size() > seen.size() && std::ranges::includes(other, seen);
         });
}

}  // namespace

Fate ProbeResult::fate(const std::vector<Fate>& expected) const {
  const Fate& fullest = *std::ranges::max_element(copies, {}, &Fate::size);
  // Each copy may have taken another bucket of a select group.
  const auto fits = [&](const Fate& copy) { return is_part_of_any(copy, expected); };
  if (is_among(fullest, expected) && std::ranges::all_of(copies, fits)) return fullest;
  Fate all;
  for (const Fate& copy : copies) {
    Fate merged;
    std::ranges::set_union(all, copy, std::back_inserter(merged));
    all = std::move(merged);
  }
  return all;
}

ProbeSender::Flight* ProbeSender::find(uint64_t serial) {
  for (unsigned copy = 0; copy < most_copies_; ++copy) {
    const auto found = flights_.find(serial - copy);
    if (found != flights_.end()) return copy < found->second->result.copies.size() ? found->second.get() : nullptr;
  }
  return nullptr;
}

ProbeSender::Flight& ProbeSender::start(Switch& target, unsigned copies, Duration patience) {
  const uint64_t serial = std::max(next_serial_, serial_at(network_.now));
  next_serial_ = serial + copies;
  most_copies_ = std::max(most_copies_, copies);
  Flight& flight = *(flights_[serial] = std::make_unique<Flight>());
  flight.serial = serial;
  flight.target = &target;
  flight.result.copies.resize(copies);
  flight.result.sent = network_.now;
  end_at(flight, network_.now + patience);
  return flight;
}

void ProbeSender::end_at(Flight& flight, Time deadline) {
  if (flight.deadline != Time()) deadlines_.erase({flight.deadline, flight.serial});
  flight.deadline = deadline;
  deadlines_.emplace_hint(deadlines_.end(), deadline, flight.serial);
  network_.wake_at(deadline);
}

void ProbeSender::send(const Switch& from, Port in_port, Port out_port, const Header& packet, uint64_t serial) {
  const Bytes frame = compose_frame(packet, stamper_.stamp(serial));
  network_.send(from, openflow::encode_packet_out(from.dialect.version, frame, in_port, out_port), token::kPacket);
}

void ProbeSender::ping(Switch& from, Port out_port, const Header& packet, PingHandler handler) {
  Duration patience = from.round_trip.patience();
  if (const auto peer = from.links.find(out_port); peer != from.links.end()) {
    patience = std::max(patience, peer->second.at->round_trip.patience());
  }
  Flight& flight = start(from, 1, patience);
  flight.ping_handler = std::move(handler);
  send(from, port::kController, out_port, packet, flight.serial);
}

size_t ProbeSender::send(Switch& target, ProbeRequest request, ProbeHandler handler) {
  const auto in_port = static_cast<Port>(request.packet.get(field::kInPort));
  const auto peer = target.links.find(in_port);
  // A packet-out to the table skips the datapath's cache and any offload, so a neighbour injects where there is one.
  const bool by_link = peer != target.links.end() && peer->second.up && peer->second.at->connection;
  Switch& injector = by_link ? *peer->second.at : target;
  const Port out_port = by_link ? peer->second.port : port::kTable;

  Flight& flight =
      start(target, request.copies, std::max(target.round_trip.patience(), injector.round_trip.patience()));
  const uint64_t serial = flight.serial;
  for (unsigned copy = 0; copy < request.copies; ++copy) {
    send(injector, by_link ? port::kController : in_port, out_port, request.packet, serial + copy);
  }
  target.counters.probes += request.copies;
  started_in_step_ += static_cast<size_t>(request.routine);
  if (request.controlled) {
    end_at(flight, network_.now + (3 * RoundTrip::kLongest));  // the controls decide when it ends
    send_control(serial, injector, out_port, heartbeat_header(), {&target, by_link ? in_port : port::kNone}, true);
  }
  const size_t packets = request.copies + (request.controlled ? 2 : 0);
  flight.request = std::move(request);
  flight.result.packet = &flight.request.packet;
  flight.probe_handler = std::move(handler);
  return packets;
}

void ProbeSender::send_control(uint64_t flight, Switch& from, Port out_port, const Header& packet, Echo expected,
                               bool is_first) {
  ++flights_.at(flight)->controls_out;
  ping(from, out_port, packet, [this, flight, expected, is_first](const std::optional<Echo>& echo) {
    const bool arrived = echo && echo->by_own_rule && echo->at == expected.at &&
                         (expected.port == port::kNone || echo->port == expected.port);
    take_control(flight, arrived, is_first);
  });
}

void ProbeSender::take_control(uint64_t serial, bool arrived, bool is_first) {
  Flight* found = find(serial);
  if (found == nullptr) return;
  Flight& flight = *found;
  Switch& target = *flight.target;
  flight.control_failed |= !arrived;
  if (is_first && arrived) {
    std::set<Sighting> exits;
    for (const Fate& fate : flight.request.fates) exits.insert(fate.begin(), fate.end());
    for (const Sighting& exit : exits) {
      if (exit.port == port::kController) continue;
      const auto peer = target.links.find(exit.port);
      if (peer == target.links.end()) {
        flight.control_failed = true;
      } else {
        send_control(serial, target, exit.port, exit.packet(), {peer->second.at, peer->second.port}, false);
      }
    }
  }
  if (--flight.controls_out > 0) return;
  // A probe that has not been seen may be queued on a link where nobody expects it. A heartbeat on each comes after it.
  constexpr size_t kFewLinks = 8;
  if (flight.request.brisk && !flight.control_failed && flight.result.copies[0].empty() &&
      !std::exchange(flight.swept, true)) {
    flight.request.brisk = target.links.size() <= kFewLinks;
    for (const auto& [port, peer] : target.links) {
      if (flight.request.brisk && peer.up)
        send_control(serial, target, port, heartbeat_header(), {peer.at, peer.port}, false);
    }
    if (flight.controls_out > 0) return;
  }
  flight.result.conclusive = !flight.control_failed;
  // Packets may overtake each other a little.
  const Duration jitter = 2 * target.round_trip.variation();
  end_at(flight, network_.now + (flight.request.hasty || flight.request.brisk
                                     ? jitter
                                     : std::max(target.round_trip.patience() / 4, 2 * jitter)));
}

bool ProbeSender::take(Switch& at, const openflow::PacketIn& packet, Time arrived) {
  const std::optional<uint64_t> serial = stamper_.find(packet.frame);
  if (!serial) return false;
  const auto age = std::chrono::nanoseconds(static_cast<int64_t>(serial_at(arrived) - *serial));
  const bool plausible = age > Duration::zero() && age < RoundTrip::kLongest;
  Flight* found = find(*serial);
  if (found == nullptr) {
    const auto from = at.links.find(packet.in_port);
    if ((from == at.links.end() && packet.in_port != port::kController) || age <= at.round_trip.patience()) return true;
    const Time until = arrived + std::min<Duration>(age, RoundTrip::kLongest);
    at.congested_until[packet.in_port] = until;
    if (from != at.links.end()) from->second.at->congested_until[from->second.port] = until;
    if (plausible) at.round_trip.add(age);
    return true;
  }
  Flight& flight = *found;
  Switch& target = *flight.target;
  if (plausible) target.round_trip.add(age);
  target.unanswered = 0;
  if (packet.reason == openflow::PacketIn::Reason::kInvalidTtl) return true;
  if (flight.ping_handler) {
    const bool by_own_rule =
        packet.cookie ? *packet.cookie == kOwnCookie : packet.reason == openflow::PacketIn::Reason::kAction;
    finish(flight, Echo{&at, packet.in_port, by_own_rule});
    return true;
  }

  // Only the probed switch and the far ends of its links can say what it did.
  const auto peer = at.links.find(packet.in_port);
  const bool next_hop = peer != at.links.end() && peer->second.at == &target;
  const std::optional<Header> header = parse_frame(packet.frame);
  constexpr size_t kMaxSightings = 1024;
  Fate& fate = flight.result.copies[*serial - flight.serial];
  if (!header || (&at != &target && !next_hop) || fate.size() >= kMaxSightings) return true;
  const Sighting sighting(&at == &target ? port::kController : peer->second.port, *header);
  fate.insert(std::ranges::upper_bound(fate, sighting), sighting);
  flight.result.last_seen = arrived;
  if (flight.request.hasty && is_complete(fate, flight.request.fates)) {
    finish(flight);
  } else if (flight.request.routine && network_.is_crowded()) {
    // Any other copies are close behind. Thousands of flights that all waited out their time would not fit the cache.
    constexpr Duration kStraggling = std::chrono::milliseconds(3);
    end_at(flight, std::min(flight.deadline, arrived + kStraggling + target.round_trip.variation()));
  }
  return true;
}

void ProbeSender::finish(Flight& flight, const std::optional<Echo>& echo) {
  deadlines_.erase({flight.deadline, flight.serial});
  const std::unique_ptr<Flight> ended = std::move(flights_.at(flight.serial));
  flights_.erase(flight.serial);
  const Flight& done = *ended;
  done.target->wake |= !done.request.routine;
  done.ping_handler ? done.ping_handler(echo) : done.probe_handler(done.result);
}

void ProbeSender::tick() {
  started_in_step_ = 0;
  while (!deadlines_.empty() && network_.is_due(deadlines_.begin()->first))
    finish(*flights_.at(deadlines_.begin()->second));
}

}  // namespace flowproof
