// The part of a walk that asks the connection tracker, and leaves traces for later packets.
#include "model/connections.h"
#include "probe/branch_walk.h"

namespace flowproof {

using namespace field;
using namespace walking;

namespace {

constexpr std::array kTuple{kIpSrc, kIpDst, kIpv6Src, kIpv6Dst, kSrcPort, kDstPort};
constexpr StateMask kCommitted =
    mask_of({kEthType, kIpProto, kIpSrc, kIpDst, kIpv6Src, kIpv6Dst, kSrcPort, kDstPort, kCtZone, kCtMark, kCtLabel});

uint64_t hash_of(const Match& match) {
  uint64_t hash = 0;
  for (const Term& term : match.terms()) hash = scramble(scramble(hash + term.word) + term.mask) + term.value;
  return hash;
}

uint64_t hash_of(const action::Learn& learn) {
  uint64_t hash = scramble(hash_of(learn.constants)) + (uint64_t{learn.priority} << 8 | learn.table);
  if (!learn.clauses) return hash + reinterpret_cast<uintptr_t>(&learn);
  for (const auto& [use, to, from, constant] : *learn.clauses) {
    const uint64_t source = from ? from->offset : UINT16_MAX;
    hash = scramble(hash + hash_of(constant)) +
           (static_cast<uint64_t>(use) << 48 | source << 32 | uint64_t{to.offset} << 16 | to.width);
  }
  return hash;
}

// Combinations of ct_state that no tracker gives.
std::span<const Match> impossible_connection_states() {
  using namespace ct;
  const auto with = [](uint64_t flags) { return Match{term(kCtState, flags, flags)}; };
  static const std::vector<Match> kImpossible{
      with(kNew | kEstablished),     with(kInvalid | kNew),
      with(kInvalid | kEstablished), with(kInvalid | kRelated),
      with(kInvalid | kReply),       {term(kCtState, 0, kNew | kEstablished | kRelated | kInvalid)}};
  return kImpossible;
}

}  // namespace

Literal possible_connection_state(Formulas& formulas) {
  constexpr uint64_t kOfLaterPackets = ct::kEstablished | ct::kRelated | ct::kReply | ct::kInvalid;
  const Literal is_tracked = formulas.both(formulas.matches(term(kCtState, ct::kTracked, ct::kTracked)),
                                           negated(formulas.matches_any(impossible_connection_states())));
  return formulas.both(formulas.either(formulas.matches(term(kCtState, 0)), is_tracked),
                       formulas.either(formulas.matches(term(assumption::kLone, 0)),
                                       formulas.matches(term(kCtState, 0, kOfLaterPackets))));
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Conntrack& track) {
  if (!test(packet.header, packets_of(Protocol::kIp))) doubt("ct on a packet that is not IP");
  Packet tracked{{.action_set = packet.action_set}, packet.header};
  is_void_ |= !look_up_connection(tracked, track);
  packet.header.copy(remembered::kAll, tracked.header, remembered::kAll);
  if (track.table && !is_void_) {
    recirculate(tracked);
    if (enter(tracked, *track.table, true) == Next::kAction) {
      run_apart(std::move(tracked));
    } else if (!is_void_) {
      branch_.onward.back().is_tracked = true;
    }
  }
  packet.header.fill(kConntrack, false);
  // What goes on here is translated in the datapath, but not in the header that the rules see. The interpreter refuses
  // such a packet if it is sent or tracked.
  const auto is_done = [](const Frame& frame) {
    return std::all_of(frame.actions->begin() + frame.next, frame.actions->end(), is_silent);
  };
  branch_.is_awkward |= track.nat && !std::ranges::all_of(packet.frames, is_done);
  return Next::kAction;
}

// A packet that comes to a zone again finds the marks that it has committed there. Returns whether they were at hand.
bool BranchMaker::Walk::recall_marks(Rewrite& header) {
  using namespace remembered;
  static constexpr StateMask kZoneBits = mask_of({kCtZone});
  if (!test(header, term(kAny, 1))) return false;
  Rewrite recalled = header;
  for (const auto& [from, to] : {std::pair(kZone, kCtZone), std::pair(kMark, kCtMark), std::pair(kLabel, kCtLabel)}) {
    recalled.copy(to, header, from);
  }
  if (decide(recalled.same_as(formulas_, header, kZoneBits, true))) {
    header.copy(kCtMark, recalled, kCtMark);
    header.copy(kCtLabel, recalled, kCtLabel);
    return true;
  }
  if (test(header, term(kOthers, 1))) {
    const unsigned block = ask(label(Sort::kConnection, 2), kConnection, header);
    for (const Slice slice : {kCtMark, kCtLabel}) header.answer(slice, block);
  }
  return false;
}

// Returns false for a lone packet that opens no connection.
bool BranchMaker::Walk::look_up_connection(Packet& tracked, const action::Conntrack& track) {
  Rewrite& header = tracked.header;
  const Rewrite before = header;
  header.fill(kConntrack, false);
  if (track.zone_field) {
    const unsigned width = std::min(track.zone_field->width, kCtZone.width);
    header.copy(kCtZone.part(0, width), before, track.zone_field->part(0, width));
  } else {
    header.write(term(kCtZone, track.zone));
  }
  const bool lone = is_lone();
  bool is_remembered = false;
  if (lone) {
    if ((track.table || track.nat) && test(header, unusual_for_conntrack())) return false;
    header.write(term(kCtState, ct::kTracked | ct::kNew));
    for (const auto& [to, from] :
         {std::pair(kCtProto, kIpProto), std::pair(kCtIpSrc, kIpSrc), std::pair(kCtIpDst, kIpDst),
          std::pair(kCtIpv6Src, kIpv6Src), std::pair(kCtIpv6Dst, kIpv6Dst), std::pair(kCtSrcPort, kSrcPort),
          std::pair(kCtDstPort, kDstPort)}) {
      header.copy(to, before, from);
    }
    is_remembered = maker_.has_marks_ && recall_marks(header);
  } else {
    const Rewrite asked = header;
    const unsigned block = ask(label(Sort::kConnection, track.force), kConnection, asked);
    header.answer(kConntrack, block);
    header.copy(kCtZone, asked, kCtZone);
    header.write(term(kCtState, ct::kTracked, ct::kTracked));
    conditions_.push_back(negated(condition(header, impossible_tracker_answers(maker_.has_helpers_))));
    conditions_.push_back(negated(condition(header, impossible_connection_states())));
    if (track.has_nat && maker_.has_translations_) {
      for (const Slice slice : kTuple) header.answer(slice, block);
    }
  }
  for (const Action& action : track.on_commit) {
    std::visit([&](const auto& step) { return apply(tracked, step); }, action.step);
  }
  if (lone && track.nat) apply(tracked, *track.nat);
  if (lone && track.commit && (is_remembered || sets_marks(track))) {
    using namespace remembered;
    if (!is_remembered && test(header, term(kAny, 1))) header.write(term(kOthers, 1));
    header.write(term(kAny, 1));
    for (const auto& [to, from] : {std::pair(kZone, kCtZone), std::pair(kMark, kCtMark), std::pair(kLabel, kCtLabel)}) {
      header.copy(to, Rewrite(header), from);
    }
  }
  const uint64_t translation = track.nat ? hash_of(track.nat->address.bits) + track.nat->port.value_or(0) : 0;
  if (!lone && track.commit) {
    const Literal is_valid = header.substitute(formulas_, formulas_.matches(term(kCtState, 0, ct::kInvalid)));
    leave_trace(label(Sort::kConnection, translation), kCommitted, header, is_valid);
  }
  return true;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Learn& learn) {
  Rewrite read = packet.header;
  if (learn.clauses) {
    read.fill(at(0, 0, (kWords - 1) * 64), false);
    for (const action::LearnClause& clause : *learn.clauses) {
      if (clause.from) read.copy(*clause.from, packet.header, *clause.from);
    }
  }
  leave_trace(label(Sort::kLearned, hash_of(learn)), kWholeHeader, read, kTrue);
  return Next::kAction;
}

}  // namespace flowproof
