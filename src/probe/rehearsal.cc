#include "probe/rehearsal.h"

#include "model/validity.h"
#include "probe/draw.h"

namespace flowproof {

using namespace field;

namespace {
constexpr uint8_t kKinds = ct::kNew | ct::kEstablished | ct::kRelated | ct::kReply | ct::kInvalid;
}  // namespace

std::shared_ptr<const SequenceProbe> Rehearsal::find(const Header* hint) {
  std::vector<const Header*> seeds = known_.passing_like(rule_);
  // The hint knows nothing of what opens a connection, and a packet that passes a twin of the rule does.
  if (hint != nullptr) seeds.insert(seeds.begin() + static_cast<ptrdiff_t>(!seeds.empty()), hint);
  // Likely sequences repay their runs far better than random ones.
  constexpr int64_t kLeastForLikely = 160;
  const int64_t most_runs = std::exchange(most_runs_, std::max(most_runs_, kLeastForLikely));
  try_likely(seeds, hint);
  most_runs_ = most_runs;
  is_thorough_ = true;
  if (!is_over()) try_at_random(std::move(seeds));
  polish();
  return found_ ? found_->probe() : nullptr;
}

// A few subjects at a time: first the cheap parts for each, then the dear ones. Adds to `seeds` as they run out.
void Rehearsal::try_likely(std::vector<const Header*>& seeds, const Header* hint) {
  constexpr size_t kAtATime = 3;
  constexpr size_t kNearPackets = 16;
  constexpr size_t kDoors = 5;
  bool has_near = false;
  for (size_t next = 0; !is_over();) {
    std::vector<Subject> subjects;
    for (; subjects.size() < kAtATime && !is_over(); ++next) {
      if (next == std::min<size_t>(seeds.size(), 2) && !std::exchange(has_near, true)) {
        // Twins that a lone packet proves may all lie off the tracker's way.
        size_t place = next;
        for (const Header* packet : known_.passing_near(rule_, kNearPackets)) {
          if (std::ranges::count(seeds, packet) != 0) continue;
          place = std::min(place + 1, seeds.size());
          seeds.insert(seeds.begin() + static_cast<ptrdiff_t>(place++), packet);
        }
      }
      if (next == seeds.size()) break;
      std::optional<Subject> subject = subject_from(*seeds[next]);
      if (!subject || (!subject->is_near && seeds[next] != hint)) continue;
      try_as_opener(*subject);
      try_as_invalid(*subject);
      try_lessons(*subject);
      if (subject->visit) subjects.push_back(std::move(*subject));
    }
    if (subjects.empty()) return;
    // What would be dropped further on shows nothing.
    std::ranges::stable_partition(subjects, [](const Subject& one) { return !one.alone.last().run.emissions.empty(); });
    for (const Subject& subject : subjects) {
      // A packet that opens nothing itself can still be a later one, if its tuple gets in by another way.
      const bool opens = subject.alone.last().run.commits_any;
      for (const bool as_reply : {opens, !opens}) try_behind_doors(subject, as_reply, kDoors);
    }
  }
}

void Rehearsal::try_at_random(std::vector<const Header*> seeds) {
  for (const Header* packet : known_.teaching_rules()) seeds.push_back(packet);
  for (; !is_over(); ++setting_.runs) {
    if (const Rule* marker = seeds.empty() || random_.chance(0.5) ? nullptr : known_.any_marker(rule_, random_)) {
      try_after_marking(*marker, *random_.pick(seeds));
      continue;
    }
    // Only a later packet of its connection may come near the rule.
    if (const Header* opener = random_.chance(0.3) ? known_.any_opener(random_) : nullptr) {
      const Header packet = random_.chance(0.5) ? *opener : varied(*opener, *known_.any_opener(random_));
      Subject subject{.packet = packet, .alone = Dialogue(setting_)};
      if (send(subject.alone, {packet})) try_as_opener(subject);
      continue;
    }
    const std::optional<Header> drawn = draw_packet(Cube(rule_.match), random_.pick(setting_.vantages), random_, true);
    if (seeds.empty() && !drawn) break;
    const auto any = [&] { return drawn && (seeds.empty() || random_.chance(0.2)) ? *drawn : *random_.pick(seeds); };
    const Header base = any();
    const std::optional<Subject> subject = subject_from(varied(base, any()));
    if (!subject || (!subject->is_near && random_.chance(0.5))) continue;
    try_as_opener(*subject);
    try_as_invalid(*subject);
    try_lessons(*subject);
    try_behind_doors(*subject, random_.chance(0.5), 4);
  }
}

bool Rehearsal::send(Dialogue& dialogue, const Datagram& packet) {
  if (is_over() || !dialogue.send(packet)) return false;
  if (dialogue.shows_rule()) found_ = dialogue;
  if (!found_ && !is_thorough_) note_futile(dialogue.last());
  return !found_;
}

// Where the rule does not look at ct_state itself, what a packet in this state found in its table tells about it.
void Rehearsal::note_futile(const Journey& passage) {
  int distance = 0;
  const Journey::Arrival* arrival = nearest_arrival(passage, distance);
  if (arrival == nullptr || distance != 0 || passage.passed(&rule_) || arrival->step >= passage.run.steps.size())
    return;
  const auto has_other_flags = [&](const Term& term) {
    return term.word < kPacketMark.word() && !arrival->header.has(term);
  };
  const Rule* winner = passage.run.steps[arrival->step].rule;
  const bool is_beaten_by_state = winner != nullptr && winner->priority > rule_.priority &&
                                  winner->match.mask(kCtState) != 0 &&
                                  winner->match.terms().front().word >= kInputWords;
  if (is_beaten_by_state || std::ranges::any_of(rule_.match.terms(), has_other_flags)) {
    futile_ |= uint32_t{1} << (arrival->header.get(kCtState) & kKinds);
  }
}

// Whether the rule matches a packet that the tracker says this of, or may matter to one.
bool Rehearsal::allows(uint8_t state) const {
  if (!is_thorough_ && (futile_ >> state & 1) != 0) return false;
  return ((rule_.match.value(kCtState) ^ state) & rule_.match.mask(kCtState) & kKinds) == 0;
}

// `distance` counts the words that keep the rule from matching, whatever the state. Computed ones count for more.
const Journey::Arrival* Rehearsal::nearest_arrival(const Journey& passage, int& distance) const {
  const Journey::Arrival* nearest = nullptr;
  distance = INT32_MAX;
  for (const Journey::Arrival& arrival : passage.arrivals) {
    int wrong = 0;
    for (const Term& term : rule_.match.terms()) {
      const uint64_t bits = (arrival.header.words[term.word] ^ term.value) & term.mask;
      if ((bits & ~known_.state_bits().words[term.word]) != 0) wrong += term.word < kInputWords ? 1 : 8;
    }
    if (wrong >= distance) continue;
    distance = wrong;
    nearest = &arrival;
  }
  return nearest;
}

std::optional<Rehearsal::Subject> Rehearsal::subject_from(Header packet) {
  for (bool is_fitted = false;; is_fitted = true) {
    Subject subject{.packet = packet, .alone = Dialogue(setting_)};
    const bool is_sound = send(subject.alone, {packet});
    if (is_over() || subject.alone.packets().empty()) return std::nullopt;
    const Journey& passage = subject.alone.last();
    int distance = 0;
    const Journey::Arrival* arrival = nearest_arrival(passage, distance);
    if (!is_fitted) {
      if (!fit_to(rule_.match, arrival != nullptr ? &arrival->header : nullptr, packet, random_)) return std::nullopt;
      if (distance != 0) fit_through_moves(rule_.match, passage.run, packet);
      if (!is_sound && is_ip(packet))
        packet = carrying(packet, opening_tuple(Tuple::of(packet), random_), Turn::kOpening);
      if (packet != subject.packet) continue;
    }
    if (!is_sound) return std::nullopt;
    subject.is_near = distance == 0;
    for (const Visit& visit : passage.visits) {
      if (!subject.visit || arrival == nullptr || visit.step <= arrival->step) subject.visit = visit;
    }
    // The rule may be what keeps it from the tracker.
    const std::vector<Visit>& otherwise = subject.alone.last_without().visits;
    if (!subject.visit && !otherwise.empty()) subject.visit = otherwise.front();
    return subject;
  }
}

// One that the rule's packets may meet, with it or without it.
const Rule* Rehearsal::any_later_rule() {
  const Pipeline& pipeline = setting_.pipeline;
  const auto& [id, table] =
      *std::next(pipeline.tables().begin(), static_cast<ptrdiff_t>(random_.below(pipeline.tables().size())));
  if (!pipeline.graph().leads_to(rule_.table, id)) return nullptr;
  Cube cube;
  cube.narrow(rule_.match.in_word(kMetadata.word()));
  const std::vector<const Rule*> rules = table.overlapping(cube);
  return rules.empty() ? nullptr : random_.pick(rules);
}

// With some fields of another packet or of another rule, or new ones.
Header Rehearsal::varied(Header packet, const Header& other) {
  constexpr size_t kLargestForRules = 5000;
  if (const Rule* later = setting_.pipeline.size() <= kLargestForRules ? any_later_rule() : nullptr) {
    if (Header fitted = packet; fit_to(later->match, nullptr, fitted, random_)) packet = fitted;
  }
  if (random_.chance(0.15)) {
    for (const Slice way_in : {kInPort, kTunnel}) packet.copy(way_in, other, way_in);
  }
  if (random_.chance(0.2)) packet.copy(kEthDst, other, kEthDst);
  if (random_.chance(0.1)) packet.set(kEthDst, uint64_t{0x02} << 40 | random_.next() >> 24);
  if (!is_ip(packet)) return packet;
  Tuple tuple = Tuple::of(packet);
  if (is_ip(other) && Tuple::of(other).ipv6 == tuple.ipv6) {
    const Tuple theirs = random_.chance(0.7) ? Tuple::of(other) : Tuple::of(other).reversed();
    if (random_.chance(0.2)) tuple.source = theirs.source;
    if (random_.chance(0.2)) tuple.destination = theirs.destination;
  }
  if (random_.chance(0.1)) tuple.source[0] ^= random_.next() & 0xffffff;
  if (random_.chance(0.1)) tuple.destination[0] ^= random_.next() & 0xffffff;
  if (random_.chance(0.4)) {
    if (random_.chance(0.5)) tuple.source_port = tuple.destination_port = 0;
    tuple = with_protocol(tuple, random_.pick(std::array{ip::kTcp, ip::kUdp, tuple.ipv6 ? ip::kIcmpv6 : ip::kIcmp}),
                          random_);
  }
  return carrying(packet, opening_tuple(tuple, random_), Turn::kOpening);
}

// The subject teaches the switch something, or uses what another packet has taught.
void Rehearsal::try_lessons(const Subject& subject) {
  if (is_over()) return;
  const Dialogue& alone = subject.alone;
  if (alone.left_a_trace() || !alone.last().learned.empty()) use_lessons(alone, subject.packet);
  if (alone.last().passed(&rule_)) teach_normal(alone);
  if (!alone.last().run.reads_learned || is_over()) return;
  const std::vector<const Header*> teachers = known_.teaching_rules();
  if (teachers.empty()) return;
  const Header& teacher = *random_.pick(teachers);
  Dialogue taught(setting_);
  if (!send(taught, {teacher})) return;
  for (const SharedRule& learned : taught.last().learned) {
    Header pupil = subject.packet;
    if (fit_to(learned->match, nullptr, pupil, random_)) try_after(taught, {pupil});
  }
}

void Rehearsal::use_lessons(const Dialogue& taught, const Header& teacher) {
  constexpr size_t kPupils = 4;
  const auto some_of = [&](const std::vector<const Header*>& packets) {
    return std::span(packets).first(std::min(packets.size(), kPupils));
  };
  for (const Journey* passage : {&taught.last(), &taught.last_without()}) {
    if (!passage->run.learns) continue;
    try_after(taught, {teacher});
    if (!passage->run.emissions.empty()) {
      try_after(taught, {answer_to(teacher, random_.pick(passage->run.emissions), Turn::kAnswer)});
    }
    for (const SharedRule& learned : passage->learned) {
      const std::vector<const Header*> pupils = known_.coming_to(learned->table);
      for (const Header* known : some_of(pupils)) {
        Header pupil = *known;
        if (fit_to(learned->match, nullptr, pupil, random_)) try_after(taught, {pupil});
      }
    }
    for (const Station& station : passage->taught) {
      const std::vector<const Header*> pupils = known_.teaching_normal(station.vlan);
      for (const Header* known : some_of(pupils)) {
        Header pupil = *known;
        pupil.set(kEthDst, station.address);
        try_after(taught, {pupil});
      }
    }
    if (&taught.last() == &taught.last_without()) break;
  }
}

// Packets that may come to NORMAL, from several ports.
std::vector<Header> Rehearsal::teachers_of(uint16_t vlan) {
  constexpr size_t kOtherPorts = 4;
  std::vector<Header> teachers;
  for (const Header* known : known_.teaching_normal(vlan)) teachers.push_back(*known);
  for (size_t i = 0; i < kOtherPorts; ++i) {
    if (const auto drawn = draw_packet(Cube(), setting_.vantages[0], random_)) teachers.push_back(*drawn);
  }
  return teachers;
}

// Where NORMAL floods the last packet for not knowing its destination, has a packet from there go first.
// Returns whether that shows the rule.
bool Rehearsal::teach_normal(const Dialogue& dialogue) {
  const auto strangers = [](const Dialogue& one) {
    std::vector<Station> all = one.last().strangers;
    all.insert(all.end(), one.last_without().strangers.begin(), one.last_without().strangers.end());
    return all;
  };
  const std::vector<Station> unknown = strangers(dialogue);
  if (unknown.empty()) return false;
  const Station& station = unknown.front();
  for (const Header& known : teachers_of(station.vlan)) {
    // As it is, for a port whose rules add the tag; else with the tag.
    for (const uint64_t tag : {known.get(kVlanTci), station.vlan == 0 ? 0 : uint64_t{0x1000} | station.vlan}) {
      Header teacher = known;
      teacher.set(kEthSrc, station.address);
      teacher.set(kEthDst, low_bits(48));
      teacher.set(kVlanTci, tag);
      Dialogue taught(setting_);
      if (!make_valid(teacher) || !taught.send({teacher}) || std::ranges::count(taught.last().taught, station) == 0)
        continue;
      if (!taught.send_all(dialogue.packets()) || !taught.shows_rule() || strangers(taught).size() >= unknown.size())
        break;
      found_ = taught;
      return true;
    }
  }
  return false;
}

void Rehearsal::polish() {
  if (!found_) return;
  // A request and its reply are nearly always both needed.
  for (size_t i = found_->packets().size() - 1; found_->packets().size() > 3 && i-- > 0;) {
    std::vector<Datagram> fewer = found_->packets();
    fewer.erase(fewer.begin() + static_cast<ptrdiff_t>(i));
    Dialogue shorter(setting_);
    if (shorter.send_all(fewer) && shorter.shows_rule()) found_ = shorter;
  }
  // A real switch's table of addresses is seldom empty. The addresses of both runs may need a lesson.
  if (teach_normal(Dialogue(*found_))) teach_normal(Dialogue(*found_));
}

}  // namespace flowproof
