#include "probe/known_packets.h"

#include "base/parallel.h"
#include "probe/draw.h"
#include "probe/fitting.h"

namespace flowproof {
namespace {

using namespace field;

bool reads_any(const Match& match, const Header& bits) {
  return std::ranges::any_of(match.terms(), [&](const Term& term) { return (term.mask & bits.words[term.word]) != 0; });
}

bool commits(const Actions& actions) {
  bool found = actions.footprint.uses_groups;
  for_each_action(actions.list, [&](const Action& one) {
    const auto* track = one.as<action::Conntrack>();
    found |= track != nullptr && track->commit;
  });
  return found;
}

// The bits of marks and labels that the actions set.
Header marks_set_by(const Actions& actions) {
  Header bits;
  for_each_action(actions.list, [&](const Action& one) {
    const auto* write = one.as<action::Write>();
    if (write != nullptr) write->bits.write_to(bits);
  });
  Header marks;
  for (const Slice slice : {kCtMark, kCtLabel}) marks.copy(slice, bits, slice);
  return marks;
}

Header as_unicast(Header packet) {
  packet.set(kEthDst.part(40, 1), 0);
  return packet;
}

// Wider values than this name ports, networks and addresses.
constexpr int kWidestFlag = 8;

void add_flags(const ActionList& actions, bool depends, Header& bits) {
  for_each_action(actions, [&](const Action& one) {
    if (const auto* write = one.as<action::Write>(); write != nullptr && depends) {
      for (const Term& term : write->bits.terms()) {
        if (term.word >= kInputWords && std::popcount(term.mask) <= kWidestFlag) bits.words[term.word] |= term.mask;
      }
    } else if (const auto* move = one.as<action::Move>()) {
      const bool is_flag = move->to.width <= kWidestFlag && move->to.word() >= kInputWords;
      if (is_flag && !bits.is_zero(move->from)) bits.fill(move->to, true);
    } else if (const auto* learn = one.as<action::Learn>()) {
      add_flags({{action::Write{learn->constants}}}, true, bits);
    }
  });
}

Header state_bits_of(RuleSpan rules) {
  Header bits;
  bits.fill(kConntrack, true);
  // The rules are in the order of their tables, so that flags of flags are found too.
  for (const Rule* rule : rules) {
    if (!rule->actions->conjunctive) add_flags(rule->actions->list, reads_any(rule->match, bits), bits);
  }
  bits.fill(kConjunctionId, true);
  return bits;
}

// Fields that the pipeline computes count most, as no change to a packet sets them directly.
int likeness(const Rule& a, const Rule& b, const Header& state_bits) {
  int score = a.priority == b.priority ? 8 : 0;
  for (const Term& ours : a.match.terms()) {
    const Term theirs = b.match.in_word(ours.word);
    const uint64_t both = ours.mask & theirs.mask;
    const uint64_t plain = both & ~state_bits.words[ours.word];
    const uint64_t differ = ours.value ^ theirs.value;
    score += std::popcount(both & ~plain & ~differ);
    if ((plain & differ) == 0) score += std::popcount(plain) * (ours.word >= kInputWords ? 4 : 1);
  }
  return score;
}

enum class Side : uint8_t { kSource, kDestination, kNeither };
uint64_t door_key(uint16_t zone, bool opening, Side side, const Tuple& tuple) {
  Tuple::Address address{};
  if (side != Side::kNeither) address = side == Side::kSource ? tuple.source : tuple.destination;
  const uint64_t kind = uint64_t{zone} << 8 | static_cast<uint64_t>(side) << 1 | static_cast<uint64_t>(opening);
  return scramble(scramble(scramble(kind) + address[0]) + address[1]);
}

}  // namespace

Tuple Door::letting_in(const Tuple& wanted) const {
  const Tuple& known = visit.came;
  if (known.ipv6 != wanted.ipv6) return wanted;
  const auto blend = [](auto ours, auto theirs, auto mask) {
    return static_cast<decltype(ours)>((ours & mask) | (theirs & ~mask));
  };
  Tuple tuple = matched.protocol != 0 && known.protocol != wanted.protocol ? known : wanted;
  for (size_t half = 0; half < 2; ++half) {
    tuple.source[half] = blend(known.source[half], wanted.source[half], matched.source[half]);
    tuple.destination[half] = blend(known.destination[half], wanted.destination[half], matched.destination[half]);
  }
  tuple.source_port = blend(known.source_port, tuple.source_port, matched.source_port);
  tuple.destination_port = blend(known.destination_port, tuple.destination_port, matched.destination_port);
  return tuple;
}

Tuple Door::tuple_for(const Tuple& wanted) const {
  const Tuple sent = Tuple::of(*packet);
  if (sent.ipv6 != wanted.ipv6) return wanted;
  Tuple tuple = wanted;
  if (sent.source != visit.came.source) tuple.source = sent.source;
  if (sent.destination != visit.came.destination) tuple.destination = sent.destination;
  if (sent.destination_port != visit.came.destination_port) tuple.destination_port = sent.destination_port;
  return tuple;
}

template <size_t kSize>
void KnownPackets::Best<kSize>::offer(uint32_t rank, uint32_t index) {
  const std::pair entry(rank, index);
  if (ranked.size() == kSize && ranked.back() <= entry) return;
  if (std::ranges::count(ranked, entry) != 0) return;
  if (ranked.size() == kSize) ranked.pop_back();
  ranked.insert(std::ranges::lower_bound(ranked, entry), entry);
}

struct KnownPackets::Way {
  std::vector<Step> steps;  // and the clauses of conjunctions
  std::vector<Door> doors;
  std::vector<Station> taught;
  bool learns = false;
  uint32_t demerit = 0;
};

KnownPackets::KnownPackets(const Pipeline& pipeline, std::span<const Vantage> vantages, std::span<const Header> packets,
                           unsigned threads)
    : pipeline_(pipeline) {
  const std::vector<const Rule*> rules = pipeline.rules();
  state_bits_ = state_bits_of(rules);
  for (const Rule* rule : rules) {
    if (rule->actions->footprint.has_state && marks_set_by(*rule->actions) != Header{}) {
      marking_[rule->match.value(kMetadata)].push_back(rule);
    }
  }

  constexpr size_t kBatch = 2048;
  for (size_t first = 0; first < packets.size(); first += kBatch) {
    const auto batch = packets.subspan(first, std::min(kBatch, packets.size() - first));
    std::vector<std::array<Way, 2>> ways(batch.size());
    parallel_ranges(batch.size(), 64, threads, [&](size_t begin, size_t end) {
      for (size_t i = begin; i < end; ++i) {
        ways[i][0] = way_of(batch[i]);
        // Firewalls often let multicast go round the tracker.
        const bool went_round = is_ip(batch[i]) && ways[i][0].doors.empty() && as_unicast(batch[i]) != batch[i];
        if (went_round) ways[i][1] = way_of(as_unicast(batch[i]));
      }
    });
    for (size_t i = 0; i < batch.size(); ++i) {
      add(batch[i], ways[i][0]);
      if (!ways[i][1].doors.empty()) add(as_unicast(batch[i]), ways[i][1]);
    }
  }
  if (vantages.empty()) return;
  explore(rules, vantages);
  wander(rules, vantages);
  for (const uint16_t zone : std::set(zones_)) add_shortcut(zone);
}

KnownPackets::Way KnownPackets::way_of(const Header& packet) const {
  Journey passage = SwitchState().send(pipeline_, {packet});
  const Run& run = passage.run;
  Way way{.steps = {run.steps.begin(), run.steps.end()},
          .taught = std::move(passage.taught),
          .learns = !passage.learned.empty()};
  const auto to_port = [](const Emission& emission) { return emission.port != port::kController; };
  const bool delivered = std::ranges::any_of(run.emissions, to_port);
  const bool is_plain = run.choices.empty() && run.emissions.size() <= 1;
  way.demerit = (run.doubt ? 8 : 0) + (delivered ? 0 : 4) + (run.commits_any ? 0 : 2) + (is_plain ? 0 : 1);
  constexpr size_t kMostVisits = 8;
  uint64_t hash = 0;
  size_t hashed = 0;
  Header matched;
  const auto note_matched = [&](const Rule& rule) {
    for (const Term& term : rule.match.terms()) matched.words[term.word] |= term.mask;
  };
  for (const Visit& visit : passage.visits) {
    for (; hashed < visit.step; ++hashed) {
      const Rule* rule = run.steps[hashed].rule;
      if (rule == nullptr) continue;
      hash = scramble(hash) + rule->actions->hash + rule->priority;
      for (const Term& term : rule->match.terms()) hash = scramble(hash) + term.value;
      note_matched(*rule);
      for (const Rule* clause : passage.clauses) {
        if (clause->table == rule->table) note_matched(*clause);
      }
    }
    if (run.doubt || !run.choices.empty() || visit.step == 0 || (visit.state & ct::kNew) == 0) continue;
    // A packet that is copied opens many connections, each of which would want a reply.
    if (passage.visits.size() > kMostVisits) continue;
    matched.set(kEthType, visit.came.ipv6 ? eth::kIpv6 : eth::kIpv4);
    way.doors.push_back({.visit = visit,
                         .rule = run.steps[visit.step - 1].rule,
                         .way = hash,
                         .matched = Tuple::of(matched),
                         .delivered = delivered && is_plain});
  }
  for (const Rule* clause : passage.clauses) way.steps.push_back({clause->table, clause});
  return way;
}

void KnownPackets::add(const Header& packet, const Way& way) {
  const auto index = static_cast<uint32_t>(packets_.size());
  packets_.push_back(packet);
  // A short way costs less to run, and less can go wrong on it. The rest is chance, for variety.
  const uint32_t rank = way.demerit << 28 | static_cast<uint32_t>(std::bit_width(way.steps.size())) << 24 |
                        static_cast<uint32_t>(scramble(index) >> 40);
  for (const auto& [table, rule] : way.steps) {
    by_table_[table].offer(rank, index);
    if (rule == nullptr) continue;
    const auto [entry, is_new] = by_rule_.try_emplace(rule);
    entry->second.offer(rank, index);
    if (!is_new) continue;
    families_[family_of(*rule)].push_back(rule);
    if (commits(*rule->actions)) committing_.push_back(rule);
  }
  for (Door door : way.doors) {
    door.packet = &packets_.back();
    zones_.insert(door.visit.zone);
    for (const Side side : {Side::kSource, Side::kDestination, Side::kNeither}) {
      add_door(door_key(door.visit.zone, door.visit.opened, side, door.visit.came), door);
    }
  }
  if (way.learns) teaching_rules_.offer(rank, index);
  for (const Station& station : way.taught) {
    if (station.address == packet.get(kEthSrc))
      teaching_normal_.try_emplace({station.vlan, packet.get(kInPort)}, index);
  }
}

// Keeps a few short ways to each rule that calls the tracker, from more than one source.
void KnownPackets::add_door(uint64_t key, const Door& door) {
  constexpr size_t kFromOneSource = 2;
  constexpr size_t kToOneRule = 5;
  constexpr size_t kInAll = 24;
  const auto cost = [](const Door& one) { return std::pair(!one.delivered, one.visit.step); };
  std::vector<Door>& doors = doors_[key];
  auto rival = doors.end();
  size_t to_rule = 0;
  size_t from_source = 0;
  for (auto other = doors.begin(); other != doors.end() && rival == doors.end(); ++other) {
    if (other->rule != door.rule) continue;
    const bool same_source = other->visit.came.source == door.visit.came.source;
    if (other->way == door.way || (same_source && ++from_source == kFromOneSource) || ++to_rule == kToOneRule)
      rival = other;
  }
  if (rival == doors.end() && doors.size() == kInAll) --rival;
  if (rival != doors.end()) {
    if (cost(*rival) <= cost(door)) return;
    doors.erase(rival);
  }
  doors.insert(std::ranges::upper_bound(doors, cost(door), {}, cost), door);
}

// A firewall drops every lone packet that comes from outside, so none of those is a probe. Yet replies come that way.
void KnownPackets::explore(RuleSpan rules, std::span<const Vantage> vantages) {
  constexpr size_t kTries = 6;
  Random random(1);
  size_t tries_left = 512 + (pipeline_.size() / 16);
  for (const Rule* rule : rules) {
    if (!rule->actions->footprint.has_state || by_rule_.contains(rule) || !pipeline_.graph().is_reachable(rule->table))
      continue;
    if ((rule->match.value(kCtState) & ~uint64_t{ct::kNew | ct::kTracked}) != 0 || !passing_like(*rule).empty())
      continue;
    const std::vector<const Header*> near = passing_near(*rule, kTries / 2);
    for (size_t i = 0; i < kTries && tries_left > 0 && !by_rule_.contains(rule); ++i, --tries_left) {
      std::optional<Header> packet = i < near.size() ? *near[i] : draw_packet(Cube(), vantages[0], random, i % 2 == 1);
      if (!packet || !fit_to(rule->match, nullptr, *packet, random)) continue;
      const Way way = way_of(*packet);
      if (std::ranges::count(way.steps, rule, &Step::rule) != 0) add(*packet, way);
    }
  }
}

// Fits known packets to rules at random, and keeps those that pass a new rule. In a large pipeline few would.
void KnownPackets::wander(RuleSpan rules, std::span<const Vantage> vantages) {
  constexpr size_t kLargest = 2000;
  constexpr size_t kTriesForARule = 16;
  constexpr size_t kMostTries = 4096;
  if (pipeline_.size() > kLargest) return;
  Random random(2);
  for (size_t i = 0; i < std::min(kTriesForARule * rules.size(), kMostTries); ++i) {
    const Rule& rule = *random.pick(rules);
    const auto& arriving = by_table_[rule.table].ranked;
    std::optional<Header> packet;
    if (packets_.empty() || random.chance(0.1)) {
      packet = draw_packet(Cube(), vantages[0], random, true);
    } else {
      packet = arriving.empty() || random.chance(0.5) ? random.pick(packets_) : packets_[random.pick(arriving).second];
    }
    if (!packet || !fit_to(rule.match, nullptr, *packet, random)) continue;
    const Way way = way_of(*packet);
    const auto is_new = [&](const Step& step) { return step.rule != nullptr && !by_rule_.contains(step.rule); };
    if (std::ranges::any_of(way.steps, is_new)) add(*packet, way);
  }
}

// A packet from a tunnel has passed its sender's checks elsewhere, so it may have any tuple. Probes that come that way
// are seldom delivered, though: this sends through the tunnel a frame as it was delivered from another port.
void KnownPackets::add_shortcut(uint16_t zone) {
  constexpr size_t kTries = 3;
  const std::vector<const Door*> all = doors(zone, {}, false, {});
  const auto tunnel = std::ranges::find_if(all, [](const Door* door) { return !door->packet->is_zero(kTunnel); });
  if (tunnel == all.end()) return;
  const Header way_in = *(*tunnel)->packet;
  std::vector<const Header*> delivered;
  for (const Door* door : all) {
    if (!door->delivered || as_unicast(*door->packet) != *door->packet) continue;
    const bool is_one =
        !door->packet->is_zero(kTunnel) && door->visit.opened && door->packet->get(kInPort) == way_in.get(kInPort);
    if (is_one) return;
    delivered.push_back(door->packet);
  }
  size_t tries = 0;
  for (const Header* sent : delivered) {
    const Journey journey = SwitchState().send(pipeline_, {*sent});
    if (journey.visits.empty() || journey.visits.back().zone != zone || journey.run.emissions.size() != 1) continue;
    Header packet = journey.run.emissions[0].header;
    for (const Slice slice : {kInPort, kTunnel}) packet.copy(slice, way_in, slice);
    const Way way = way_of(packet);
    if (std::ranges::any_of(way.doors, &Door::delivered)) return add(packet, way);
    if (++tries == kTries) return;
  }
}

uint64_t KnownPackets::family_of(const Rule& rule) const {
  uint64_t hash = rule.table;
  for (const Term& term : rule.match.terms()) {
    const uint64_t mask = term.mask & ~state_bits_.words[term.word];
    if (mask != 0) hash = scramble(scramble(scramble(hash) + term.word) + mask) + (term.value & mask);
  }
  return hash;
}

// The best packet of each rule, then the second best, and so on.
void KnownPackets::add_passing(RuleSpan rules, const Rule& like, size_t most, std::vector<const Header*>& to) const {
  std::vector<std::pair<int, const Rule*>> scored;
  scored.reserve(rules.size());
  for (const Rule* rule : rules)
    scored.emplace_back(rule == &like ? INT32_MAX : likeness(like, *rule, state_bits_), rule);
  const auto end = scored.begin() + static_cast<ptrdiff_t>(std::min(most, scored.size()));
  std::partial_sort(scored.begin(), end, scored.end(), [](const auto& a, const auto& b) {
    return a.first != b.first ? a.first > b.first : comes_before(a.second, b.second);
  });
  for (size_t place = 0; place < 4; ++place) {
    for (auto one = scored.begin(); one != end && to.size() < most; ++one) {
      const auto& ranked = by_rule_.at(one->second).ranked;
      const Header* packet = place < ranked.size() ? &packets_[ranked[place].second] : nullptr;
      if (packet != nullptr && std::ranges::count(to, packet) == 0) to.push_back(packet);
    }
  }
}

std::vector<const Header*> KnownPackets::passing_like(const Rule& rule) const {
  constexpr size_t kMost = 12;
  std::vector<const Header*> packets;
  const auto family = families_.find(family_of(rule));
  if (family != families_.end()) add_passing(family->second, rule, kMost, packets);
  return packets;
}

std::vector<const Header*> KnownPackets::passing_near(const Rule& rule, size_t most) const {
  Cube computed;
  for (const Term& term : rule.match.terms()) {
    const uint64_t mask = term.mask & ~state_bits_.words[term.word];
    if (term.word >= kInputWords) computed.narrow(Term{term.word, term.value & mask, mask});
  }
  std::vector<const Rule*> near;
  const int floor = 0;
  pipeline_.table(rule.table).overlapping(computed, floor, [&](const Rule* other) {
    if (by_rule_.contains(other)) near.push_back(other);
  });
  std::vector<const Header*> packets;
  add_passing(near, rule, most, packets);
  for (const Header* packet : coming_to(rule.table)) {
    if (packets.size() < most && std::ranges::count(packets, packet) == 0) packets.push_back(packet);
  }
  return packets;
}

std::vector<const Door*> KnownPackets::doors(uint16_t zone, const Tuple& tuple, bool opening,
                                             const Header& unlike) const {
  std::vector<const Door*> found;
  for (const Side side : {Side::kSource, Side::kDestination, Side::kNeither}) {
    for (const bool opens : {false, true}) {
      const auto entry = opening && !opens ? doors_.end() : doors_.find(door_key(zone, opens, side, tuple));
      if (entry == doors_.end()) continue;
      for (const Door& door : entry->second) {
        if (std::ranges::count(found, door.packet, &Door::packet) == 0) found.push_back(&door);
      }
    }
  }
  const auto cost = [&](const Door* door) {
    return std::tuple(door->visit.came.ipv6 != tuple.ipv6, door->letting_in(tuple) != tuple,
                      door->packet->get(kInPort) == unlike.get(kInPort), !door->delivered, door->visit.step);
  };
  std::ranges::stable_sort(found, {}, cost);

  // Where one door fails, the next of its kind is likely to.
  constexpr int kUnlikely = 8;
  std::vector<std::pair<int, const Door*>> ranked;
  for (const Door* door : found) {
    int alike = 0;
    for (const auto& [rank, earlier] : ranked) {
      if (earlier->rule == door->rule) alike += earlier->visit.came.source == door->visit.came.source ? 3 : 1;
    }
    // An opener may bring its own tuple. An answer has no choice.
    const bool is_unlikely = door->visit.came.ipv6 != tuple.ipv6 || (!opening && door->letting_in(tuple) != tuple);
    ranked.emplace_back(alike + (is_unlikely ? kUnlikely : 0), door);
  }
  std::ranges::stable_sort(ranked, {}, &std::pair<int, const Door*>::first);
  std::ranges::transform(ranked, found.begin(), &std::pair<int, const Door*>::second);
  return found;
}

const Header* KnownPackets::any_opener(Random& random) const {
  return committing_.empty() ? nullptr : &packets_[random.pick(by_rule_.at(random.pick(committing_)).ranked).second];
}

const Rule* KnownPackets::any_marker(const Rule& rule, Random& random) const {
  auto entry = marking_.find(rule.match.value(kMetadata));
  if (entry == marking_.end()) entry = marking_.find(0);
  if (entry == marking_.end()) return nullptr;
  const Rule* marker = random.pick(entry->second);
  const Header marks = marks_set_by(*marker->actions);
  const auto is_wanted = [&](const Term& term) { return (term.value & marks.words[term.word]) != 0; };
  return marker != &rule && std::ranges::any_of(rule.match.terms(), is_wanted) ? marker : nullptr;
}

std::vector<const Header*> KnownPackets::teaching_normal(uint16_t vlan) const {
  constexpr size_t kMost = 8;
  std::vector<const Header*> packets;
  auto entry = teaching_normal_.lower_bound({vlan, 0});
  for (; packets.size() < std::min(kMost, teaching_normal_.size()); ++entry) {
    if (entry == teaching_normal_.end()) entry = teaching_normal_.begin();
    packets.push_back(&packets_[entry->second]);
  }
  return packets;
}

}  // namespace flowproof
