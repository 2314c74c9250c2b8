#include "model/connections.h"

#include <utility>

namespace flowproof {
namespace {

using namespace field;

constexpr std::array kMarkFields{kCtMark, kCtLabel.part(0, 64), kCtLabel.part(64, 64)};
constexpr uint8_t kNatFlags = ct::kSourceNat | ct::kDestinationNat;

// What a packet may be to a connection, going by the packet alone.
enum class Role : uint8_t {
  kOpens,      // a SYN or an echo request
  kAnswers,    // a SYN-ACK or an echo reply
  kContinues,  // an ACK
  kAnything,   // UDP and the like
  kRelates,
  kInvalid,
  kUncertain,
};

Role role_of_tcp(uint64_t flags) {
  using namespace ip;
  if (flags == kSyn) return Role::kOpens;
  if (flags == (kSyn | kAck)) return Role::kAnswers;
  if ((flags & ~uint64_t{kPush}) == kAck) return Role::kContinues;
  const bool contradictory = (flags & kSyn) != 0 && (flags & (kFin | kReset)) != 0;
  return contradictory || (flags & (kSyn | kAck | kReset)) == 0 ? Role::kInvalid : Role::kUncertain;
}

// Both trackers know connections of this kind, and by the same fields.
bool is_ordinary(const Tuple& tuple) {
  if (tuple.has_ports()) return tuple.source_port != 0 && tuple.destination_port != 0 && tuple != tuple.reversed();
  if (tuple.is_icmp()) return tuple.is_echo() && tuple.destination_port == 0;
  constexpr std::array<uint8_t, 7> kSpecial{0,         ip::kIcmp, 33 /* DCCP */, 47 /* GRE */, ip::kIcmpv6,
                                            ip::kSctp, 136 /* UDP-Lite */};
  return std::ranges::count(kSpecial, tuple.protocol) == 0 && tuple.source != tuple.destination;
}

Role role_of(const TrackedHeader& packet, const Tuple& tuple) {
  if (packet.get(kIsFragment) != 0) return Role::kUncertain;
  if (const std::optional<Tuple>& quoted = packet.tracking.quoted) {
    if (!tuple.is_error() || quoted->ipv6 != tuple.ipv6 || !is_ordinary(*quoted)) return Role::kUncertain;
    return quoted->source == tuple.destination ? Role::kRelates : Role::kInvalid;
  }
  if (tuple.is_icmp() && !tuple.is_echo()) {
    const uint16_t type = tuple.source_port;
    const bool is_query = tuple.ipv6 ? type == 139 || type == 140 : type >= 13 && type <= 18;
    return is_query ? Role::kUncertain : Role::kInvalid;
  }
  if (!is_ordinary(tuple)) return Role::kUncertain;
  if (tuple.is_icmp()) return tuple.source_port == tuple.echo_request() ? Role::kOpens : Role::kAnswers;
  return tuple.protocol == ip::kTcp ? role_of_tcp(packet.get(kTcpFlags)) : Role::kAnything;
}

Header written_by(const ActionList& actions) {
  Header bits;
  for (const Action& one : actions) {
    if (const auto* move = one.as<action::Move>()) bits.fill(move->to, true);
    if (const auto* write = one.as<action::Write>()) {
      for (const Term& term : write->bits.terms()) bits.words[term.word] |= term.mask;
    }
  }
  return bits;
}

}  // namespace

void keep_source(action::Conntrack& track) { track.on_commit.push_back({action::Write{}}); }

bool keeps_source(const action::Conntrack& track) {
  const auto* last = track.on_commit.empty() ? nullptr : track.on_commit.back().as<action::Write>();
  return last != nullptr && last->bits.terms().empty();
}

std::span<const Match> impossible_tracker_answers(bool with_helpers) {
  const auto list = [](bool helpers) {
    const auto with = [](uint64_t flags) { return term(kCtState, flags, flags); };
    std::vector<Match> impossible;
    // Multicast listeners and neighbour discovery, types 130 to 136 and 143, are always invalid.
    for (const auto& [type, mask] : {std::pair(130, 0xfe), {132, 0xfc}, {136, 0xff}, {143, 0xff}}) {
      for (const Match& packets : packets_of(Protocol::kIcmpv6)) {
        impossible.push_back(Match(packets).set(term(kIcmpType, type, mask)).set(term(kCtState, 0, ct::kInvalid)));
      }
    }
    if (helpers) return impossible;
    // Then only an ICMP error is related, and it is nothing else.
    for (const uint8_t flag : {ct::kNew, ct::kEstablished}) impossible.push_back({with(ct::kRelated | flag)});
    for (const uint8_t protocol : {ip::kTcp, ip::kUdp}) {
      impossible.push_back({term(kIpProto, protocol), with(ct::kRelated)});
    }
    return impossible;
  };
  static const std::array kImpossible{list(false), list(true)};
  return kImpossible[static_cast<size_t>(with_helpers)];
}

// One ct action on one packet. Each step returns false once there is a doubt.
class Connections::Meeting {
 public:
  Meeting(std::vector<Connection>& connections, const action::Conntrack& action, uint16_t zone, TrackedHeader& packet,
          std::vector<Visit>& visits)
      : connections_(connections), action_(action), packet_(packet), tracking_(packet.tracking), visits_(visits) {
    const Tuple tuple = Tuple::of(packet);
    role_ = role_of(packet, tuple);
    visit_.zone = zone;
    visit_.came = visit_.left = role_ == Role::kRelates && tracking_.quoted ? tracking_.quoted->reversed() : tuple;
  }

  std::string_view run(const Header& marked) {
    if (!find() || !(found_ < 0 ? begin() : advance()) || !translate()) return doubt_;
    if (found_ >= 0 && !action_.on_commit.empty()) store_marks(marked);
    if (is_in_order()) report();
    return doubt_;
  }

 private:
  bool doubt(std::string_view what) {
    doubt_ = what;
    return false;
  }
  Connection& connection() { return connections_[found_]; }
  int index_of(const Tuple& tuple) const {
    const auto found = std::ranges::find_if(connections_, [&](const Connection& one) {
      return !one.ended && one.zone == visit_.zone && (one.original == tuple || one.reply == tuple);
    });
    return found == connections_.end() ? -1 : static_cast<int>(found - connections_.begin());
  }

  bool find() {
    if (role_ == Role::kUncertain) return doubt("a packet that connection trackers differ on");
    if (visits_.size() >= 64) return doubt("this many ct actions");
    const Visit* last = tracking_.last_visit < 0 ? nullptr : &visits_[tracking_.last_visit];
    if (last != nullptr && last->zone != visit_.zone) last = nullptr;
    if (last != nullptr && last->left == visit_.came && tracking_.connection >= 0) {
      found_ = tracking_.connection;
      reply_ = (last->state & ct::kReply) != 0;
      visit_.state = last->state & kNatFlags;
      if (connection().ended) return doubt("a connection that a copy of the packet has ended");
    } else {
      found_ = index_of(visit_.came);
      // User space would mix its last answer into this one.
      if (last != nullptr && last->left != visit_.came && (found_ >= 0 || tracking_.translated)) {
        return doubt("a packet that was rewritten between two ct actions in one zone");
      }
      reply_ = found_ >= 0 && connection().original != visit_.came;
      tracking_.translated = false;
      tracking_.vague_state = 0;
    }
    if (found_ < 0) return true;
    if (connection().nat == Nat::kUnknown) return doubt("a connection that was committed with a bare nat");
    if (!action_.force || !reply_) return true;
    if (connection().nat != Nat::kNone || role_ == Role::kRelates) return doubt("force on a translated connection");
    connection().ended = visit_.altered = true;
    found_ = -1;
    reply_ = false;
    return true;
  }

  bool begin() {
    const bool valid = role_ == Role::kOpens || role_ == Role::kContinues || role_ == Role::kAnything;
    visit_.state = valid ? ct::kNew : ct::kInvalid;
    if (!valid || !action_.commit) return true;
    Connection fresh{.zone = visit_.zone,
                     .original = visit_.came,
                     .reply = visit_.came.reversed(),
                     .midstream = role_ == Role::kContinues};
    if (action_.has_nat) fresh.nat = keeps_source(action_) ? Nat::kSource : Nat::kUnknown;
    if (const std::optional<action::Nat>& nat = action_.nat) {
      if (!matches_any(packets_of(nat->address.needs), packet_)) return doubt("nat to another IP version");
      if (nat->port && !visit_.came.has_ports()) return doubt("nat to a port, of a packet that has none");
      Header translated = packet_;
      nat->address.bits.write_to(translated);
      if (nat->port) translated.set(nat->source ? kSrcPort : kDstPort, *nat->port);
      fresh.reply = Tuple::of(translated).reversed();
      fresh.nat = nat->source ? Nat::kSource : Nat::kDestination;
      visit_.altered = true;
    }
    if (index_of(fresh.reply) >= 0 || fresh.reply == fresh.original) return doubt("two connections with one reply");
    found_ = static_cast<int>(connections_.size());
    connections_.push_back(fresh);
    visit_.opened = true;
    return true;
  }

  bool advance() {
    Connection& known = connection();
    const uint8_t direction = reply_ ? ct::kReply : 0;
    if (role_ == Role::kRelates) {
      visit_.state |= ct::kRelated | direction;
      return true;
    }
    if (visit_.came.protocol == ip::kTcp && !fits_tcp(known)) return doubt("TCP out of its usual order");
    known.answered |= reply_;
    visit_.state |= known.answered ? ct::kEstablished | direction : ct::kNew;
    return true;
  }
  bool fits_tcp(const Connection& known) const {
    switch (role_) {
      case Role::kOpens: return !reply_ && !known.answered && !known.midstream;
      case Role::kAnswers: return reply_ && !known.midstream;
      case Role::kContinues: return known.answered || (known.midstream && reply_);
      default: return false;
    }
  }

  bool translate() {
    if (found_ < 0 || !action_.has_nat || tracking_.translated || connection().nat == Nat::kNone) return true;
    const Connection& known = connection();
    const bool source = (known.nat == Nat::kSource) != reply_;
    const uint8_t flag = source ? ct::kSourceNat : ct::kDestinationNat;
    tracking_.translated = true;
    visit_.left = (reply_ ? known.original : known.reply).reversed();
    if (visit_.left == visit_.came) {
      tracking_.vague_state = known.nat == Nat::kUnknown ? 0 : flag;
      return true;
    }
    visit_.state |= flag;
    Tuple outer = visit_.left;
    if (role_ == Role::kRelates) {
      if (!reply_ && !action_.commit) return doubt("an error from a connection's opener, under nat without commit");
      tracking_.quoted = visit_.left.reversed();
      outer = Tuple::of(packet_);
      (source ? outer.source : outer.destination) = source ? visit_.left.source : visit_.left.destination;
    }
    outer.write_to(packet_);
    return true;
  }

  void store_marks(const Header& marked) {
    const Header written = written_by(action_.on_commit);
    for (size_t i = 0; i < kMarkFields.size(); ++i) {
      const uint64_t mask = written.get(kMarkFields[i]);
      const uint64_t value = (connection().marks[i] & ~mask) | (marked.get(kMarkFields[i]) & mask);
      visit_.altered |= std::exchange(connection().marks[i], value) != value;
    }
  }

  // Copies of a packet reach the kernel's tracker in no certain order.
  bool is_in_order() {
    for (size_t i = 0; i < visits_.size(); ++i) {
      const Visit& other = visits_[i];
      if ((tracking_.visits >> i & 1) != 0 || other.zone != visit_.zone) continue;
      const bool same_way = other.came == visit_.came;
      const bool other_way = other.left == visit_.came.reversed();
      if ((same_way && (other.altered || visit_.altered)) || other_way) {
        return doubt("copies of a packet that change one connection");
      }
    }
    return true;
  }

  void report() {
    visit_.state |= ct::kTracked;
    packet_.fill(kConntrack, false);
    packet_.set(kCtState, visit_.state);
    packet_.set(kCtZone, visit_.zone);
    if (found_ >= 0) {
      for (size_t i = 0; i < kMarkFields.size(); ++i) packet_.set(kMarkFields[i], connection().marks[i]);
    }
    if ((visit_.state & ct::kInvalid) == 0)
      (found_ < 0 ? visit_.came : connection().original).write_as_original(packet_);
    tracking_.connection = found_;
    tracking_.last_visit = static_cast<int>(visits_.size());
    tracking_.visits |= uint64_t{1} << visits_.size();
    visits_.push_back(visit_);
  }

  std::vector<Connection>& connections_;
  const action::Conntrack& action_;
  TrackedHeader& packet_;
  Tracking& tracking_;
  std::vector<Visit>& visits_;
  Role role_ = Role::kUncertain;
  Visit visit_;
  int found_ = -1;
  bool reply_ = false;
  std::string_view doubt_;
};

std::string_view Connections::track(const action::Conntrack& action, uint16_t zone, const Header& marked,
                                    TrackedHeader& packet, std::vector<Visit>& visits) {
  return Meeting(connections_, action, zone, packet, visits).run(marked);
}

}  // namespace flowproof
