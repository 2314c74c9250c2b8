#include "route/probe_sender.h"

#include "model/frame.h"

namespace flowproof {
namespace {

// A serial number is also the time of sending, in nanoseconds, so that even a packet we gave up on tells its delay.
uint64_t serial_at(Time time) { return std::chrono::nanoseconds(time.time_since_epoch()).count(); }

Duration age_of(uint64_t serial, Time arrived) {
  return std::chrono::nanoseconds(static_cast<int64_t>(serial_at(arrived) - serial));
}

bool is_plausible(Duration age) { return age > Duration::zero() && age < RoundTrip::kLongest; }

// Whether no more can come, if the packet fares as one of `fates` says.
bool is_complete(const Fate& seen, const std::vector<Fate>& fates) {
  return is_among(seen, fates) && std::ranges::none_of(fates, [&](const Fate& other) {
           return other.size() > seen.size() && std::ranges::includes(other, seen);
         });
}

}  // namespace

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

uint64_t ProbeSender::expect_echo(Switch& from, Duration patience, PingHandler handler) {
  Flight& flight = start(from, 1, patience);
  flight.ping_handler = std::move(handler);
  return flight.serial;
}

void ProbeSender::ping(Switch& from, Port out_port, const Header& packet, PingHandler handler) {
  Duration patience = from.round_trip.patience();
  if (const auto peer = from.links.find(out_port); peer != from.links.end())
    patience = std::max(patience, peer->second.at->round_trip.patience());
  const Bytes frame = compose_frame(packet, stamp(expect_echo(from, patience, std::move(handler))));
  network_.send(from, openflow::encode_packet_out(from.dialect.version, frame, port::kController, out_port),
                token::kPacket);
}

size_t ProbeSender::send(Switch& target, ProbeRequest request, ProbeHandler handler) {
  ProbeRoute& route = route_of(target);
  const auto in_port = static_cast<Port>(request.packet.get(field::kInPort));
  // The controls decide when a controlled probe ends.
  Flight& flight =
      start(target, request.copies, request.controlled ? 3 * RoundTrip::kLongest : route.patience(target, in_port));
  const uint64_t serial = flight.serial;
  if (network_.options.verbose) network_.note(target, fmt::format("probe {:x} {}", serial, sending_text(request)));
  target.counters.probes += request.copies;
  started_in_step_ += static_cast<size_t>(request.routine);
  if (!request.routine) {
    flight.window = target.route;
    unseen_[static_cast<size_t>(target.route)] += request.copies;
    unseen_at_[&target] += request.copies;
  }
  // Thousands of flights that all waited out their time would not fit the processor's cache.
  flight.straggles =
      request.controlled || !(route.traits().works_in_bursts || (request.routine && network_.is_crowded()));
  flight.request = std::move(request);
  flight.result.request = &flight.request;
  flight.probe_handler = std::move(handler);
  route.inject(target, flight.request, serial);
  if (!flight.request.controlled) return flight.request.copies;
  const auto so_far = [this, serial]() -> const ProbeResult* {
    const Flight* found = find(serial);
    return found == nullptr ? nullptr : &found->result;
  };
  route.send_controls(target, flight.request, {so_far, [this, serial](bool arrived, bool overtook) {
                                                 end_controls(serial, arrived, overtook);
                                               }});
  return flight.request.copies + 2;
}

bool ProbeSender::has_window(const Switch& at) const {
  const ProbeRoute::Traits traits = route_of(at).traits();
  const auto own = unseen_at_.find(&at);
  return unseen_[static_cast<size_t>(at.route)] < traits.shared_window &&
         (own == unseen_at_.end() || own->second < traits.window);
}

void ProbeSender::leave_window(Flight& flight) {
  const std::optional<RouteKind> window = std::exchange(flight.window, std::nullopt);
  if (!window) return;
  unseen_[static_cast<size_t>(*window)] -= flight.request.copies;
  if ((unseen_at_[flight.target] -= flight.request.copies) == 0) unseen_at_.erase(flight.target);
}

void ProbeSender::end_controls(uint64_t serial, bool arrived, bool overtook) {
  Flight* flight = find(serial);
  if (flight == nullptr) return;
  flight->result.conclusive = arrived;
  // Packets may overtake each other a little.
  const RoundTrip& round_trip = flight->target->round_trip;
  const Duration jitter = 2 * round_trip.variation();
  const bool ends_soon = flight->request.hasty || (flight->request.brisk && overtook);
  end_at(*flight, network_.now + (ends_soon ? jitter : std::max(round_trip.patience() / 4, 2 * jitter)));
}

void ProbeSender::note_answer(Flight& flight, uint64_t serial, Time arrived) {
  if (is_plausible(age_of(serial, arrived))) flight.target->round_trip.add(age_of(serial, arrived));
  flight.target->unanswered = 0;
  leave_window(flight);
}

bool ProbeSender::take(Switch& at, const openflow::PacketIn& packet, Time arrived) {
  const std::optional<uint64_t> serial = stamper_.find(packet.frame);
  if (!serial) return false;
  const auto from = at.links.find(packet.in_port);
  Flight* flight = find(*serial);
  if (flight == nullptr) {
    const Duration age = age_of(*serial, arrived);
    if ((from == at.links.end() && packet.in_port != port::kController) || age <= at.round_trip.patience()) return true;
    const Time until = arrived + std::min<Duration>(age, RoundTrip::kLongest);
    at.congested_until[packet.in_port] = until;
    if (from != at.links.end()) from->second.at->congested_until[from->second.port] = until;
    if (is_plausible(age)) at.round_trip.add(age);
    return true;
  }
  note_answer(*flight, *serial, arrived);
  if (packet.reason == openflow::PacketIn::Reason::kInvalidTtl) return true;
  if (flight->ping_handler) {
    const bool by_own_rule =
        packet.cookie ? *packet.cookie == kOwnCookie : packet.reason == openflow::PacketIn::Reason::kAction;
    finish(*flight, Echo{&at, packet.in_port, by_own_rule});
  } else if (&at == flight->target) {
    add_sighting(*flight, *serial, port::kController, packet.frame, arrived);
  } else if (from != at.links.end() && from->second.at == flight->target) {
    // Only the probed switch and the far ends of its links can say what it did.
    add_sighting(*flight, *serial, from->second.port, packet.frame, arrived);
  }
  return true;
}

// A stamp counts only while its probe is under way, so one that is played back later proves nothing.
void ProbeSender::take_hooked(Switch* at, const HookCatch& caught,
                              const std::function<std::optional<Port>(const Switch&)>& port_of) {
  const std::optional<uint64_t> serial = stamper_.find(caught.frame);
  if (!serial) return;
  Flight* flight = find(*serial);
  if (flight == nullptr) {
    const Duration age = age_of(*serial, caught.time);
    if (at != nullptr && age > at->round_trip.patience() && is_plausible(age)) at->round_trip.add(age);
    return;
  }
  const std::optional<Port> port = port_of(*flight->target);
  if (!port) return;
  note_answer(*flight, *serial, caught.time);
  flight->ping_handler ? finish(*flight, Echo{flight->target, *port})
                       : add_sighting(*flight, *serial, *port, caught.frame, caught.time);
}

void ProbeSender::add_sighting(Flight& flight, uint64_t serial, Port port, ByteView frame, Time arrived) {
  constexpr size_t kMaxSightings = 1024;
  constexpr Duration kStraggling = std::chrono::milliseconds(3);
  const std::optional<Header> header = parse_frame(frame);
  Fate& fate = flight.result.copies[serial - flight.serial];
  if (!header || fate.size() >= kMaxSightings) return;
  const Sighting sighting(port, *header);
  fate.insert(std::ranges::upper_bound(fate, sighting), sighting);
  flight.result.last_seen = arrived;
  const bool is_whole = is_complete(fate, flight.request.fates);
  if (flight.request.hasty && is_whole) {
    finish(flight);
  } else if (!flight.straggles && is_whole) {
    // Any other copies are close behind.
    end_at(flight, std::min(flight.deadline, arrived + kStraggling + flight.target->round_trip.variation()));
  }
}

void ProbeSender::finish(Flight& flight, const std::optional<Echo>& echo) {
  leave_window(flight);
  deadlines_.erase({flight.deadline, flight.serial});
  const std::unique_ptr<Flight> ended = std::move(flights_.at(flight.serial));
  flights_.erase(flight.serial);
  const Flight& done = *ended;

  done.target->wake |= !done.request.routine;
  if (done.ping_handler) return done.ping_handler(echo);
  if (network_.options.verbose)
    network_.note(*done.target, fmt::format("probe {:x} {}", done.serial, verdict_text(done.result)));
  done.probe_handler(done.result);
}

void ProbeSender::tick() {
  started_in_step_ = 0;
  while (!deadlines_.empty() && network_.is_due(deadlines_.begin()->first))
    finish(*flights_.at(deadlines_.begin()->second));
}

}  // namespace flowproof
