// One way through a rule's actions. Where the packet decides, it follows a list of choices, and notes the condition.
#pragma once

#include "model/machine.h"
#include "probe/branches.h"

namespace flowproof {
namespace walking {

using namespace field;

constexpr StateMask mask_of(std::initializer_list<Slice> slices) {
  StateMask mask{};
  for (const Slice slice : slices)
    for_each_piece(slice, [&](Slice part, unsigned) { mask[part.word()] |= part.mask(); });
  return mask;
}

inline constexpr StateMask kSent = mask_of({at(0, 0, kInputWords * 64)});
inline constexpr StateMask kConnection =
    mask_of({kEthType, kIpProto, kIpSrc, kIpDst, kIpv6Src, kIpv6Dst, kSrcPort, kDstPort, kTcpFlags, kCtZone});
inline constexpr StateMask kWholeHeader = mask_of({at(0, 0, (kWords - 1) * 64)});

// The marks of the last connection that the packet committed with any, kept above its stack.
namespace remembered {
constexpr Slice kAll = at(kStateWords - 3, 0, 3 * 64);
constexpr Slice kLabel = kAll.part(0, 128);
constexpr Slice kMark = kAll.part(128, 32);
constexpr Slice kZone = kAll.part(160, 16);
constexpr Slice kAny = kAll.part(176, 1);
constexpr Slice kOthers = kAll.part(177, 1);  // it has marked connections in other zones too
}  // namespace remembered

// Kinds of effect and topics of question.
enum class Sort : uint8_t { kController = 1, kFlood, kNormal, kGroup, kConnection, kLearned, kPause, kUnknown };
inline uint64_t label(Sort sort, uint64_t detail = 0) {
  return scramble(scramble(detail) + static_cast<uint64_t>(sort));
}

inline bool is_silent(const Action* action) {
  using namespace action;
  return action->as<Write>() != nullptr || action->as<Move>() != nullptr || action->as<Pop>() != nullptr;
}

}  // namespace walking

// To more than zero, on a connection that the packet may come back to: one that it translates makes a doubt.
inline bool sets_marks(const action::Conntrack& track) {
  return !track.nat && !track.zone_field && std::ranges::any_of(track.on_commit, [](const Action& action) {
    const auto* write = action.as<action::Write>();
    if (write == nullptr) return action.as<action::Move>() != nullptr;
    return std::ranges::any_of(write->bits.terms(), [](const Term& bits) { return bits.value != 0; });
  });
}

class BranchMaker::Walk {
 public:
  // Choices past the end of the list are added to it, as true.
  Walk(BranchMaker& maker, const Match& given, std::vector<bool>& choices);

  // Null if no packet that counts goes this way.
  std::optional<Branch> from_rule(const Rule* rule, const Place& place);
  std::optional<Branch> from_entry();

  // As a domain of the machine.
  using Header = Rewrite;
  static constexpr bool kMergesPaths = false;
  bool test(const Rewrite& header, std::span<const Match> matches);
  bool test(const Rewrite& header, const Term& bits);
  static void decrement(Rewrite& header, Slice slice) { header.decrement(slice); }

 private:
  struct Packet : Continuation {
    Rewrite header;
  };
  enum class Next : uint8_t { kAction, kCaller, kNothing };

  std::optional<Branch> finish();
  bool decide(Literal condition);
  bool is_lone() { return decide(formulas_.matches(term(assumption::kLone, 1))); }
  Literal condition(const Rewrite& header, std::span<const Match> matches);
  unsigned ask(uint64_t topic, const StateMask& about, const Rewrite& header);
  bool answer_is(unsigned block, Slice slice, uint64_t value);
  void doubt(std::string_view what);
  Next give_up();

  void run(Packet packet);
  void run_apart(Packet child);
  Next enter(Packet& packet, TableId table, bool honour_miss, Port as_port = port::kInPort);
  void drop_silent_frames(Packet& packet) const;
  void recirculate(const Packet& packet);
  void leave_trace(uint64_t kind, const StateMask& compared, const Rewrite& header, Literal when);
  void emit(uint64_t kind, const Packet& packet, Port port, Literal when = kTrue);
  void send(const Packet& packet, Port port, Literal when = kTrue);
  void flood(const Packet& packet, bool everywhere, Literal when = kTrue);
  void normal(const Packet& packet);
  void run_bucket(const Packet& packet, const Bucket& bucket);
  bool recall_marks(Rewrite& header);
  bool look_up_connection(Packet& tracked, const action::Conntrack& track);

  template <class Step>
  Next apply(Packet& packet, const Step& step);
  Next apply(Packet& packet, const action::Push& push);
  Next apply(Packet& packet, const action::Pop& pop);
  Next apply(Packet& packet, const action::Output& output);
  Next apply(Packet& packet, const action::OutputToField& output);
  Next apply(Packet& packet, const action::Controller& controller);
  Next apply(Packet& packet, const action::ToGroup& call);
  Next apply(Packet& packet, const action::GotoTable& jump);
  Next apply(Packet& packet, const action::Resubmit& call);
  Next apply(Packet& packet, const action::Exit& exit);
  Next apply(Packet& packet, const action::Clone& clone);
  Next apply(Packet& packet, const action::WriteActions& written);
  Next apply(Packet& packet, const action::ClearActions& clear);
  Next apply(Packet& packet, const action::Conntrack& track);
  Next apply(Packet& packet, const action::Learn& learn);
  Next apply(Packet& packet, const action::Unsupported& unknown);

  BranchMaker& maker_;
  const Pipeline& pipeline_;
  Formulas& formulas_;
  KnownBits given_;
  std::vector<bool>& choices_;
  size_t chosen_ = 0;
  LiteralList conditions_;
  Branch branch_;
  TableId table_ = 0;  // of the action that is running
  unsigned nesting_ = 0;
  bool is_void_ = false;
};

template <class Step>
BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const Step& step) {
  BasicRun<Rewrite> result;
  const bool goes_on = Machine<Walk>::edit(pipeline_, *this, step, packet.header, result);
  if (!result.doubt) return goes_on ? Next::kAction : Next::kCaller;
  is_void_ |= result.doubt->kind == Doubt::Kind::kMalformed;
  doubt(result.doubt->what);
  return Next::kAction;
}

}  // namespace flowproof
