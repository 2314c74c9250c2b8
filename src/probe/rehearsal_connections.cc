#include "probe/rehearsal.h"

namespace flowproof {
namespace {

using namespace field;

const Visit* opened_in(const Journey& passage, uint16_t zone) {
  const auto found =
      std::ranges::find_if(passage.visits, [&](const Visit& visit) { return visit.zone == zone && visit.opened; });
  return found == passage.visits.end() ? nullptr : &*found;
}

bool is_answered(const Visit& opened, const Journey& passage) {
  return std::ranges::any_of(passage.visits, [&](const Visit& visit) {
    return visit.zone == opened.zone && (visit.state & ct::kReply) != 0 && visit.came == opened.left.reversed();
  });
}

// The connections that the last packet opened in either switch.
std::vector<Visit> opened_by(const Dialogue& dialogue) {
  std::vector<Visit> opened;
  for (const Journey* passage : {&dialogue.last(), &dialogue.last_without()}) {
    for (const Visit& visit : passage->visits) {
      const auto same = [&](const Visit& other) { return other.zone == visit.zone && other.left == visit.left; };
      if (visit.opened && std::ranges::none_of(opened, same)) opened.push_back(visit);
    }
  }
  return opened;
}

// Puts the destination of `like` in the place of an address.
void readdress(Header& packet, const Tuple::Address& address, const Tuple& like) {
  Tuple tuple = Tuple::of(packet);
  if (!is_ip(packet) || tuple.ipv6 != like.ipv6) return;
  for (Tuple::Address* end : {&tuple.source, &tuple.destination}) {
    if (*end == address) *end = like.destination;
  }
  tuple.write_to(packet);
}

// One that left by a port, in either switch.
const Emission* delivery_of(const Dialogue& dialogue, Random& random) {
  for (const Journey* passage : {&dialogue.last(), &dialogue.last_without()}) {
    std::vector<const Emission*> deliveries;
    for (const Emission& emission : passage->run.emissions) {
      if (emission.port < port::kFirstReserved || emission.port == port::kLocal) deliveries.push_back(&emission);
    }
    if (!deliveries.empty()) return random.pick(deliveries);
  }
  return nullptr;
}

}  // namespace

void Rehearsal::try_as_opener(const Subject& subject) {
  if (is_over() || !is_ip(subject.packet) || (rule_.match.value(kCtState) & ct::kInvalid) != 0) return;
  const Header opener = carrying(subject.packet, opening_tuple(Tuple::of(subject.packet), random_), Turn::kOpening);
  Dialogue opened = opener == subject.packet ? subject.alone : Dialogue(setting_);
  if (opener == subject.packet || send(opened, {opener}))
    converse(opened, opener, in_turn(opener, Turn::kLater), subject);
}

void Rehearsal::try_as_invalid(const Subject& subject) {
  if (is_over() || !subject.visit || !allows(ct::kInvalid)) return;
  const Header invalid = invalid_like(subject.packet, random_);
  Dialogue alone(setting_);
  if (invalid == subject.packet || !send(alone, {invalid})) return;
  if (!subject.alone.last().passed(&rule_) || !alone.last().arrivals.empty()) return;

  // An earlier firewall has dropped it. A short way to the table, such as from a tunnel, may have none.
  constexpr size_t kWays = 2;
  const std::vector<const Header*> ways = known_.coming_to(rule_.table);
  for (size_t i = 0, tried = 0; i < ways.size() && tried < kWays; ++i) {
    if (ways[i]->is_zero(kTunnel)) continue;
    ++tried;
    Header packet = invalid;
    for (const Slice way_in : {kInPort, kTunnel}) packet.copy(way_in, *ways[i], way_in);
    Dialogue elsewhere(setting_);
    if (send(elsewhere, {packet}) && fit_through_moves(rule_.match, elsewhere.last().run, packet)) {
      try_after(Dialogue(setting_), {packet});
    }
  }
}

// Another packet opens the connection, and the subject is its reply or a later packet of it.
void Rehearsal::try_behind_doors(const Subject& subject, bool as_reply, size_t most) {
  if (is_over() || !subject.visit) return;
  const uint8_t direction = as_reply ? ct::kReply : 0;
  if (!allows(ct::kEstablished | direction) && !allows(ct::kRelated | direction) && (as_reply || !allows(ct::kNew)))
    return;
  const Visit& visit = *subject.visit;
  const Tuple own = opening_tuple(as_reply ? visit.came.reversed() : visit.came, random_);

  if (const Emission* delivery = as_reply ? delivery_of(subject.alone, random_) : nullptr) {
    const Header back = answer_to(subject.packet, *delivery, Turn::kOpening);
    if (is_ip(back)) try_behind(subject, carrying(back, opening_tuple(Tuple::of(back), random_), Turn::kOpening), true);
  }
  std::vector<const Door*> doors = known_.doors(visit.zone, own, true, subject.packet);
  if (!is_thorough_) std::erase_if(doors, [&](const Door* door) { return door->visit.came.ipv6 != own.ipv6; });
  if (doors.size() > most) std::swap(doors[most - 1], doors[most - 1 + random_.below(doors.size() - most + 1)]);
  doors.resize(std::min(doors.size(), most));

  // The subject's tuple may not be let in; so also with as much of the door's as it takes, and with all of it.
  const bool own_is_beaten = !as_reply && is_beaten(subject.alone.last());
  for (const Door* door : doors) {
    std::vector<Tuple> tuples{own};
    if (door->letting_in(own) != own) tuples.push_back(door->letting_in(own));
    const Tuple& theirs = door->visit.came;
    if ((is_thorough_ || own_is_beaten) && theirs.ipv6 == own.ipv6 && theirs != tuples.back()) tuples.push_back(theirs);
    if (own_is_beaten) std::erase(tuples, own);
    for (const Tuple& tuple : tuples) {
      if (!as_reply && tuple != own && !suits(subject, tuple)) continue;
      try_behind(subject, carrying(*door->packet, door->tuple_for(tuple), Turn::kOpening), as_reply);
    }
  }
}

// Whether a higher rule took the packet, and probably would in any state.
bool Rehearsal::is_beaten(const Journey& passage) const {
  int distance = 0;
  const Journey::Arrival* arrival = nearest_arrival(passage, distance);
  if (is_thorough_ || arrival == nullptr || arrival->step >= passage.run.steps.size()) return false;
  const Rule* winner = passage.run.steps[arrival->step].rule;
  return winner != nullptr && winner->priority > rule_.priority && winner->match.mask(kCtState) == 0;
}

// Whether the subject, with another tuple, still comes near the rule.
bool Rehearsal::suits(const Subject& subject, const Tuple& tuple) {
  const Header packet = carrying(subject.packet, tuple, Turn::kOpening);
  if (!keeps_match(subject.packet, packet)) return false;
  Dialogue alone(setting_);
  int distance = 0;
  return send(alone, {packet}) && !is_beaten(alone.last()) &&
         (!subject.is_near || (nearest_arrival(alone.last(), distance) != nullptr && distance == 0));
}

// Most tuples of other packets are not what the rule wants.
bool Rehearsal::keeps_match(const Header& before, const Header& after) const {
  if (Tuple::of(before).is_icmp() || rule_.match.mask(kTcpFlags) != 0) return true;
  return std::ranges::none_of(rule_.match.terms(),
                              [&](const Term& term) { return before.has(term) && !after.has(term); });
}

void Rehearsal::try_behind(const Subject& subject, const Header& opener, bool as_reply) {
  if (is_over() || !subject.visit) return;
  const uint16_t zone = subject.visit->zone;
  Dialogue opened(setting_);
  if (std::ranges::count(refused_, std::pair(zone, opener)) != 0) return;
  const Visit* made = send(opened, {opener}) ? opened_in(opened.last(), zone) : nullptr;
  if (made == nullptr) {
    if (!is_thorough_) refused_.emplace_back(zone, opener);
    return;
  }
  const Door own{.packet = &subject.packet, .visit = *subject.visit};
  const Header packet = carrying(subject.packet, own.tuple_for(as_reply ? made->left.reversed() : made->came),
                                 as_reply ? Turn::kAnswer : Turn::kLater);
  if (!keeps_match(subject.packet, packet)) return;
  if (!as_reply) {
    converse(opened, opener, packet, subject);
    return;
  }
  if (allows(ct::kRelated | ct::kReply)) try_after(opened, error_like(packet, rule_.match));
  Dialogue answered = opened;
  if (send(answered, {packet}))
    follow_up(answered, std::array{in_turn(opener, Turn::kLater), in_turn(packet, Turn::kLater)});
}

// Goes on from a connection's first packet. `later` runs in the same direction, but may come in elsewhere.
void Rehearsal::converse(const Dialogue& opened, const Header& opener, const Header& later, const Subject& subject) {
  std::vector<Visit> waiting = opened_by(opened);
  if (subject.visit && in_turn(opener, Turn::kLater) != later) {
    const auto is_elsewhere = [&](const Visit& visit) {
      return std::ranges::count(subject.alone.last().visits, visit.zone, &Visit::zone) == 0;
    };
    std::erase_if(waiting, is_elsewhere);
  }
  if (waiting.empty()) return;
  if (subject.visit)
    std::ranges::stable_partition(waiting, [&](const Visit& one) { return one.zone == subject.visit->zone; });
  const uint64_t wanted = rule_.match.value(kCtState);
  if ((wanted & ct::kRelated) != 0) try_after(opened, error_like(later, rule_.match));

  Dialogue answered = opened;
  std::vector<Header> packets = answer(answered, opener, std::move(waiting));
  const size_t answers = packets.size();
  Dialogue continued = answered;
  if (answers > 0 && (wanted & (ct::kRelated | ct::kReply)) == 0 && send(continued, {later})) {
    for (Header& packet : packets) packet = in_turn(packet, Turn::kLater);
    packets.push_back(later);
    if (in_turn(opener, Turn::kLater) != later) packets.push_back(in_turn(opener, Turn::kLater));
    follow_up(continued, packets);
  }
  if (answers > 0 && (allows(ct::kRelated | ct::kReply) || opened.left_a_trace())) {
    try_after(opened, error_like(packets[0], rule_.match));
  }
  if ((wanted & ct::kRelated) == 0 && (allows(ct::kRelated) || opened.left_a_trace())) {
    try_after(opened, error_like(later, rule_.match));
  }
  // Until there is an answer, the connection stays new, but has its marks.
  if (allows(ct::kNew) && (opened.left_a_trace() || in_turn(later, Turn::kOpening) != opener ||
                           std::ranges::any_of(opened.last().visits, &Visit::altered))) {
    try_after(opened, {in_turn(later, Turn::kOpening)});
  }
}

// Sends replies until each of these connections has had one, as far as there are ways. Returns them.
std::vector<Header> Rehearsal::answer(Dialogue& dialogue, const Header& opener, std::vector<Visit> waiting) {
  constexpr size_t kMostAnswers = 3;
  constexpr size_t kDoors = 3;
  std::optional<Header> mirrored;
  if (const Emission* delivery = delivery_of(dialogue, random_)) mirrored = answer_to(opener, *delivery, Turn::kAnswer);
  std::vector<Header> answers;
  for (size_t tries = 0; !waiting.empty() && tries < kMostAnswers && !is_over(); ++tries) {
    const Visit visit = waiting.front();
    waiting.erase(waiting.begin());
    const Tuple reply = visit.left.reversed();
    std::vector<Header> candidates;
    for (const Door* door : known_.doors(visit.zone, reply, false, opener)) {
      if (candidates.size() < kDoors)
        candidates.push_back(carrying(*door->packet, door->tuple_for(reply), Turn::kAnswer));
    }
    if (mirrored && is_ip(*mirrored)) {
      // A tunnel's options may mean something else on the way back.
      const bool is_likely = mirrored->is_zero(tunnel_option(0));
      candidates.insert(is_likely ? candidates.begin() : candidates.end(), *std::exchange(mirrored, std::nullopt));
    }
    std::optional<std::pair<Dialogue, Header>> best;
    for (const Header& candidate : candidates) {
      Dialogue next = dialogue;
      if (!send(next, {candidate}) || !(is_answered(visit, next.last()) || is_answered(visit, next.last_without())))
        continue;
      if (!best) best.emplace(std::move(next), candidate);
      // If the switches differ by now, another way back may show it.
      if (!dialogue.left_a_trace()) break;
    }
    if (!best) continue;
    dialogue = std::move(best->first);
    answers.push_back(best->second);
    std::erase_if(waiting, [&](const Visit& other) { return is_answered(other, dialogue.last()); });
  }
  return answers;
}

// The rule wants a mark. A sequence for a rule that stores it comes first, and then more of that connection.
void Rehearsal::try_after_marking(const Rule& marker, const Header& carrier) {
  constexpr int64_t kRunsForMarker = 64;
  constexpr size_t kDoors = 3;
  Dialogue::Setting theirs{setting_.pipeline, setting_.vantages, marker};
  Rehearsal rehearsal(theirs, known_, random_, kRunsForMarker);
  std::vector<const Header*> seeds = known_.passing_like(marker);
  rehearsal.try_likely(seeds, nullptr);
  setting_.runs += theirs.runs;
  if (!rehearsal.found_) return;

  std::vector<Datagram> packets = rehearsal.found_->packets();
  // The marker's packets may go to an address that nothing else is delivered to.
  if (is_ip(carrier) && random_.chance(0.5)) {
    const Tuple first = Tuple::of(packets.front().header);
    for (Datagram& packet : packets) readdress(packet.header, first.destination, Tuple::of(carrier));
  }
  Dialogue marked(setting_);
  std::optional<Visit> marking;
  for (const Datagram& packet : packets) {
    if (!send(marked, packet)) return;
    for (const Visit& visit : marked.last().visits) {
      if (visit.altered) marking = visit;
    }
  }
  if (!marking) return;
  for (const Tuple& tuple : {marking->came, marking->left.reversed()}) {
    const Turn turn = (marking->state & ct::kNew) == 0 ? Turn::kLater
                      : tuple == marking->came         ? Turn::kOpening
                                                       : Turn::kAnswer;
    try_after(marked, {carrying(carrier, tuple, turn)});
    const std::vector<const Door*> doors = known_.doors(marking->zone, tuple, false, packets.back().header);
    for (const Door* door : std::span(doors).first(std::min(doors.size(), kDoors))) {
      try_after(marked, {carrying(*door->packet, door->tuple_for(tuple), turn)});
    }
  }
}

// After a packet that changed a connection, others of it may fare differently.
void Rehearsal::follow_up(const Dialogue& dialogue, std::span<const Header> packets) {
  const Journey& last = dialogue.last();
  if (!dialogue.left_a_trace() && std::ranges::none_of(last.visits, &Visit::altered) && last.learned.empty()) return;
  for (const Header& packet : packets) {
    Dialogue next = dialogue;
    // The rule may be the one that takes a mark off again.
    if (send(next, {packet}) && next.left_a_trace() && !dialogue.left_a_trace()) follow_up(next, packets);
    if (allows(ct::kRelated) || dialogue.left_a_trace()) try_after(dialogue, error_like(packet, rule_.match));
  }
}

}  // namespace flowproof
