#include "paths/flock.h"

#include <bit>

namespace flowproof::flocking {
namespace {

using Members = std::vector<Flock*>;

Header every_bit_but(std::initializer_list<Slice> slices) {
  Header bits;
  bits.words.fill(~uint64_t{0});
  for (const Slice slice : slices) bits.fill(slice, false);
  return bits;
}

// All of the state but the header.
auto rest_of(const Flock& flock) {
  const Flock::Packet& packet = flock.packet;
  return std::tie(packet.stack, packet.action_set, packet.vlan_written, packet.unlabelled, packet.translated,
                  packet.recirculations, flock.past);
}

uint64_t hash_of(const Flock& flock, const Header& bits) {
  static const Header kAll = every_bit_but({});
  uint64_t hash = flock.packet.header.hash(bits);
  for (const auto& [header, slice] : flock.packet.stack) hash = key_for(hash, header.hash(kAll));
  for (const Action* action : flock.packet.action_set) hash = key_for(hash, std::bit_cast<uintptr_t>(action));
  return scramble(hash);
}

// Those that are alike but for the words outside `bits`, in the order that they first appear.
std::vector<Members> alike_in(const Members& flocks, const Header& bits) {
  std::vector<Members> kinds;
  boost::unordered_flat_map<uint64_t, size_t> by_hash(flocks.size());
  for (Flock* flock : flocks) {
    for (uint64_t hash = hash_of(*flock, bits);; ++hash) {
      const auto [found, is_new] = by_hash.try_emplace(hash, kinds.size());
      Members& kind = is_new ? kinds.emplace_back() : kinds[found->second];
      if (is_new ||
          (kind[0]->packet.header.same_in(flock->packet.header, bits) && rest_of(*kind[0]) == rest_of(*flock))) {
        kind.push_back(flock);
        break;
      }
    }
  }
  return kinds;
}

Members members_of(Flocks& flocks) {
  Members members;
  for (Flock& flock : flocks) {
    if (!flock.packets.empty()) members.push_back(&flock);
  }
  return members;
}

// Moves all their packets to the first.
void gather(const Members& members) {
  Flock& first = *members[0];
  std::vector<HeaderSet> packets, ports;
  for (Flock* member : members) {
    packets.push_back(std::move(member->packets));
    ports.push_back(member->ports);
    first.fewest_lookups = std::min(first.fewest_lookups, member->fewest_lookups);
    first.most_lookups = std::max(first.most_lookups, member->most_lookups);
  }
  first.packets = HeaderSet::joined(std::move(packets));
  first.ports = HeaderSet::joined(std::move(ports));
}

void drop_emptied(Flocks& flocks) {
  std::erase_if(flocks, [](const Flock& flock) { return flock.packets.empty(); });
}

// Into a few lots, in each of which no two share a port; into none if that would gain little.
std::vector<Members> lots_by_port(const Members& flocks) {
  constexpr size_t kMostLots = 32;
  std::vector<Members> lots;
  std::vector<HeaderSet> taken;
  for (Flock* flock : flocks) {
    size_t lot = 0;
    while (lot < lots.size() && !(taken[lot] & flock->ports).empty()) ++lot;
    if (lot == std::min(kMostLots, flocks.size() / 2)) return {};
    if (lot == lots.size()) {
      lots.emplace_back();
      taken.emplace_back();
    }
    lots[lot].push_back(flock);
    taken[lot] |= flock->ports;
  }
  return lots;
}

void join_by_port(const Members& flocks, const Header& same) {
  for (const Members& kind : alike_in(flocks, same)) {
    for (const Members& lot : lots_by_port(kind)) {
      if (lot.size() < 2) continue;
      std::vector<std::pair<const SetHeader*, HeaderSet>> parts;
      for (const Flock* member : lot) parts.emplace_back(&member->packet.header, member->ports);
      lot[0]->packet.header = SetHeader::patchwork(parts);
      gather(lot);
    }
  }
}

}  // namespace

std::optional<Flock> Flock::take(const HeaderSet& set) {
  HeaderSet taken = packets & set;
  if (taken.empty()) return std::nullopt;
  packets = taken == packets ? HeaderSet() : packets - set;
  return with(std::move(taken));
}

void join_equal(Flocks& flocks) {
  static const Header kAll = every_bit_but({});
  if (flocks.size() < 2) return;
  for (const Members& kind : alike_in(members_of(flocks), kAll)) {
    if (kind.size() > 1) gather(kind);
  }
  drop_emptied(flocks);
}

bool join_frames(std::span<Flock> flocks, const Flock& like, size_t at_least) {
  static const Header kButFrame = every_bit_but({field::at(0, 0, kWireWords * 64)});
  Members alike;
  std::vector<std::pair<const SetHeader*, HeaderSet>> parts;
  for (Flock& flock : flocks) {
    if (flock.packets.empty() || rest_of(flock) != rest_of(like)) continue;
    if (!flock.packet.header.same_in(like.packet.header, kButFrame)) continue;
    alike.push_back(&flock);
    parts.emplace_back(&flock.packet.header, flock.packets);
  }
  if (alike.size() < std::max<size_t>(2, at_least)) return false;
  alike[0]->packet.header = SetHeader::patchwork(parts);
  gather(alike);
  return true;
}

void join_ports(Flocks& flocks, const HeaderSet& entry_ports) {
  using namespace field;
  constexpr Slice kZoneWord = at(kCtZone.word(), 0, 64);
  static const Header kButRegisters = every_bit_but({kTunnel, kRegisters, kZoneWord});
  static const Header kButMetadata = every_bit_but({kTunnel, kRegisters, kZoneWord, kMetadata});
  if (flocks.size() < 2 || std::ranges::all_of(flocks, &HeaderSet::is_all, &Flock::ports)) return;
  join_by_port(members_of(flocks), kButRegisters);

  // Metadata mostly names a network with rules of its own, and is best left constant. But it may name the port.
  constexpr size_t kManyPorts = 16;
  Members lone = members_of(flocks);
  if (lone.size() >= kManyPorts) {
    boost::unordered_flat_map<int, bool> has_several;
    std::erase_if(lone, [&](const Flock* flock) {
      const auto [known, is_new] = has_several.try_emplace(flock->ports.root());
      if (is_new) known->second = (flock->ports & entry_ports).list_ports(2).size() > 1;
      return known->second;
    });
    if (lone.size() >= kManyPorts) join_by_port(lone, kButMetadata);
  }
  drop_emptied(flocks);
}

}  // namespace flowproof::flocking
