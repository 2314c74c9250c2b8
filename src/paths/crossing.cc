#include "paths/crossing.h"

#include "model/validity.h"
#include "paths/expiry.h"

namespace flowproof::flocking {
namespace {

const Header& frame_words() {
  static const Header kBits = [] {
    Header bits;
    bits.fill(field::at(0, 0, kWireWords * 64), true);
    return bits;
  }();
  return kBits;
}

// Quicker than their difference, if there is one.
bool is_within(const HeaderSet& packets, const HeaderSet& others) {
  if (others.empty()) return packets.empty();
  for (const bool bit : {false, true}) {
    Header sample;
    sample.fill(field::kInPort, bit);
    packets.adjust(sample);
    if (packets.contains(sample) && !others.contains(sample)) return false;
  }
  return (packets - others).empty();
}

// A bit of the frame that follows from the entry port alone.
std::optional<Slice> bit_set_by_port(const SetHeader& header) {
  for (const auto& [bit, formula] : header.rewrite().formulas) {
    if (HeaderSet::node(formula.root()).bit < field::kInPort.width && formula.ports() == formula)
      return Slice{}.part(bit, 1);
  }
  return std::nullopt;
}

}  // namespace

void CrossingTally::Sets::add_ports_of(const HeaderSet& packets, const HeaderSet& ports) {
  if (!(ports - ports_).empty()) ports_ |= packets.ports();
}

CrossingTally::Way& CrossingTally::way(Port port, const SetHeader& sent, bool by_chance) {
  for (uint64_t hash = key_for(port, by_chance, sent.hash(frame_words()));; ++hash) {
    const auto [found, is_new] = way_by_hash_.try_emplace(hash, ways_.size());
    if (is_new) return ways_.emplace_back(Way{port, sent, by_chance});
    Way& known = ways_[found->second];
    if (known.port == port && known.by_chance == by_chance && known.header.same_in(sent, frame_words())) return known;
  }
}

void CrossingTally::leave(const Flock& flock, Port port, const SetHeader& sent, Sending how, const HeaderSet& staying) {
  // What a path writes must not depend on which ports' flocks happened to be joined.
  if (const std::optional<Slice> bit = is_first_ ? bit_set_by_port(sent) : std::nullopt) {
    for (const Term& value : {term(*bit, 0), term(*bit, 1)}) {
      SetHeader plain = sent;
      plain.write(value);
      const Flock part = flock.with(flock.packets & sent.where(value));
      if (!part.packets.empty()) leave(part, port, plain, how, staying);
    }
    return;
  }
  copies_ |= flock.past.copied || how.by_chance;
  const bool is_link = node_.links.contains(port);
  const auto add = [&](Sets& sets, const HeaderSet& packets) {
    const bool only_counts = detail_ == PathDetail::kFindings && how.is_last && !is_link;
    only_counts ? sets.add_ports_of(packets, flock.ports) : sets.add(packets);
  };
  if (is_first_ && !is_link && !staying.empty() && staying == from_port(port))
    return add(way(port, sent, how.by_chance).unless_from_here, flock.packets);

  HeaderSet packets = flock.packets - staying;
  if (const std::string_view why = unknown_in(port, {}, is_link); !why.empty())
    return lost_copies_[std::string(why)].add(std::move(packets));
  if (is_link) {
    static const Match kNoTunnel = all_zero(std::array{field::kTunnel});
    const HeaderSet plain = sent.where({&kNoTunnel, 1});
    if (HeaderSet tunnelled = packets - plain; !tunnelled.empty()) {
      Header example;
      example.set(field::kTunnelId, 1);
      lost_copies_[std::string(unknown_in(port, example, is_link))].add(std::move(tunnelled));
      packets &= plain;
    }
  }
  if (!packets.empty()) add(way(port, sent, how.by_chance).packets, packets);
}

void CrossingTally::take_back(const Flock& flock) {
  if (flock.past.copied) taken_back_.add(flock.packets);
}

void CrossingTally::give_up(const Flock& flock, std::string_view why) {
  take_back(flock);
  given_up_[std::string(why)].add(flock.packets);
}

void CrossingTally::drop(const Flock& flock) {
  const Flock::Past& past = flock.past;
  const DropCause cause = past.turned_back ? DropCause::kTurnedBack : past.by_last_rule;
  HeaderSet packets = flock.packets;
  if (past.countdowns > 0 && cause != DropCause::kTurnedBack && cause != DropCause::kMiss) {
    const HeaderSet expiring = input_.where(short_lived(past.countdowns));
    drop(packets & expiring, flock.ports, DropCause::kExpired);
    packets -= expiring;
  }
  drop(packets, flock.ports, cause);
}

void CrossingTally::drop(const HeaderSet& packets, const HeaderSet& ports, DropCause cause) {
  const bool is_meant = cause == DropCause::kRule || cause == DropCause::kExpired;
  if (detail_ != PathDetail::kEverything && (is_meant || (is_first_ && cause != DropCause::kDeadPort))) {
    dropped_[cause].add_ports_of(packets, ports);
  } else {
    dropped_[cause].add(packets);
  }
}

Crossing CrossingTally::finish() {
  const HeaderSet taken_back = taken_back_.take();
  Crossing crossing{.copies = copies_};
  for (Way& way : ways_) {
    Crossing::Exit exit{.port = way.port,
                        .by_chance = way.by_chance,
                        .packets = way.packets.take(taken_back),
                        .unless_from_here = way.unless_from_here.take(taken_back)};
    if (exit.packets.empty() && is_within(exit.unless_from_here, from_port(way.port))) continue;
    exit.rewrite = way.header.rewrite();
    crossing.exits.push_back(std::move(exit));
  }
  std::ranges::stable_sort(crossing.exits, {}, &Crossing::Exit::port);

  for (auto& [why, sets] : lost_copies_) given_up_[why].add(sets.take(taken_back));
  const auto end = [&](Ending ending, Sets& sets) {
    HeaderSet packets = sets.take();
    if (!packets.empty()) crossing.endings.emplace_back(std::move(ending), std::move(packets));
  };
  for (auto& [cause, sets] : dropped_) end({.end = End::kDropped, .cause = cause}, sets);
  for (auto& [why, sets] : given_up_) end({.end = End::kUnknown, .unknown = why}, sets);
  return crossing;
}

}  // namespace flowproof::flocking
