#include "probe/branch_walk.h"

namespace flowproof {

using namespace field;
using namespace walking;

BranchMaker::Walk::Walk(BranchMaker& maker, const Match& given, std::vector<bool>& choices)
    : maker_(maker), pipeline_(maker.pipeline_), formulas_(maker.formulas_), choices_(choices) {
  given_.set(given);
}

std::optional<Branch> BranchMaker::Walk::from_rule(const Rule* rule, const Place& place) {
  Packet packet{maker_.continuations_[place.continuation], {}};
  if (rule != nullptr) {
    if (rule->is_approximate()) doubt(rule->note->unsupported_field);
    packet.frames.push_back({maker_.refs_of(rule->actions->list), 0, place.table});
  } else if (place.miss_is_sent) {
    apply(packet, action::Output{.port = port::kController});
  }
  run(std::move(packet));
  return finish();
}

std::optional<Branch> BranchMaker::Walk::from_entry() {
  Packet packet;
  enter(packet, 0, true);
  return finish();
}

std::optional<Branch> BranchMaker::Walk::finish() {
  if (is_void_) return std::nullopt;
  branch_.condition = formulas_.all_of(conditions_);
  uint64_t& read = branch_.words_read = formulas_.node(branch_.condition).words;
  for (const Branch::Onward& onward : branch_.onward) {
    maker_.is_complete_ &= onward.header.is_exact();
  }
  for (const Effect& effect : branch_.effects) {
    maker_.is_complete_ &= effect.header.is_exact();
    read |= formulas_.node(effect.when).words | words_of(*effect.compared) | effect.header.words_copied();
  }
  for (const Branch::Asked& asked : branch_.asked) read |= words_of(*asked.about) | asked.header.words_copied();
  return std::move(branch_);
}

bool BranchMaker::Walk::decide(Literal condition) {
  if (const std::optional<bool> known = formulas_.value_given(condition, given_)) return *known;
  for (const Literal earlier : conditions_) {
    if (earlier / 2 == condition / 2) return earlier == condition;
  }
  if (is_void_) return false;
  if (chosen_ == choices_.size()) choices_.push_back(true);
  const bool holds = choices_[chosen_++];
  conditions_.push_back(literal_if(condition, holds));
  formulas_.for_each_conjunct(conditions_.back(), [&](Literal part) {
    const Formulas::Node& node = formulas_.node(part);
    if (node.is_atom() && (part & 1) == 0 && !node.reads_answers) given_.set(node.term);
  });
  return holds;
}

Literal BranchMaker::Walk::condition(const Rewrite& header, std::span<const Match> matches) {
  return header.substitute(formulas_, formulas_.matches_any(matches), {}, &given_, ~uint64_t{0});
}

bool BranchMaker::Walk::test(const Rewrite& header, std::span<const Match> matches) {
  return decide(condition(header, matches));
}

bool BranchMaker::Walk::test(const Rewrite& header, const Term& bits) {
  return decide(header.substitute(formulas_, formulas_.matches(bits)));
}

unsigned BranchMaker::Walk::ask(uint64_t topic, const StateMask& about, const Rewrite& header) {
  constexpr size_t kMaxAsked = 32;
  if (branch_.asked.size() < kMaxAsked) {
    branch_.asked.push_back({topic, &about, header});
  } else {
    give_up();
  }
  return branch_.asked.size();
}

bool BranchMaker::Walk::answer_is(unsigned block, Slice slice, uint64_t value) {
  Term bits = term(slice, value);
  bits.word += block * kStateWords;
  return decide(formulas_.matches(bits));
}

void BranchMaker::Walk::doubt(std::string_view what) {
  if (!branch_.doubt.empty()) return;
  branch_.doubt = what;
  conditions_.push_back(formulas_.matches(term(assumption::kCertain, 0)));
}

BranchMaker::Walk::Next BranchMaker::Walk::give_up() {
  maker_.is_complete_ = false;
  is_void_ = true;
  return Next::kNothing;
}

void BranchMaker::Walk::run(Packet packet) {
  while (!is_void_) {
    if (packet.frames.empty()) {
      if (!packet.runs_action_set || packet.action_set.empty()) return;
      const auto [entry, is_new] = maker_.ordered_.try_emplace(std::exchange(packet.action_set, {}));
      if (is_new) entry->second = order_action_set(entry->first);
      packet.frames.push_back({&entry->second, 0, kAllTables});
      packet.runs_action_set = false;
    }
    Frame& frame = packet.frames.back();
    Next next = Next::kCaller;
    if (frame.next < frame.actions->size()) {
      table_ = frame.table;
      next = std::visit([&](const auto& step) { return apply(packet, step); }, (*frame.actions)[frame.next++]->step);
    }
    if (next == Next::kNothing) return;
    if (next == Next::kCaller) packet.frames.pop_back();
  }
}

void BranchMaker::Walk::run_apart(Packet child) {
  constexpr unsigned kMaxNesting = 32;
  // What the child takes off the parent's stack is not followed: it has a stack of its own.
  child.stack.clear();
  const TableId table = table_;
  if (++nesting_ > kMaxNesting) give_up();
  run(std::move(child));
  --nesting_;
  table_ = table;
}

// A call that nothing visible follows is a jump, and meets other packets at the same place.
void BranchMaker::Walk::drop_silent_frames(Packet& packet) const {
  const auto is_done = [](const Frame& frame) { return frame.next == frame.actions->size(); };
  const auto does_nothing = [](const Frame& frame) {
    return std::all_of(frame.actions->begin() + frame.next, frame.actions->end(), is_silent);
  };
  std::erase_if(packet.frames, is_done);
  if (maker_.has_action_sets_) return;
  packet.frames.erase(packet.frames.begin(), std::ranges::find_if_not(packet.frames, does_nothing));
}

BranchMaker::Walk::Next BranchMaker::Walk::enter(Packet& packet, TableId table, bool honour_miss, Port as_port) {
  constexpr size_t kMaxCalls = 12;
  if (table == kAllTables) return give_up();
  if (const action::Learn* learned = pipeline_.graph().learned_in(table); learned != nullptr && !is_lone()) {
    const unsigned block = ask(label(Sort::kLearned, table), maker_.learned_matches_[table], packet.header);
    if (answer_is(block, kConjunctionId.part(0, 1), 1)) {
      for (const Term& bits : learned->constants.terms()) packet.header.write(bits);
      for (const Slice slice : learned->copies) packet.header.answer(slice, block);
      if (learned->outputs) emit(label(Sort::kLearned), packet, port::kNormal);
      return Next::kAction;
    }
  }
  drop_silent_frames(packet);
  if (packet.frames.size() > kMaxCalls) return give_up();
  const bool miss_is_sent = honour_miss && pipeline_.miss == Miss::kController;
  branch_.onward.push_back({{maker_.number_of(packet), as_port, table, miss_is_sent}, std::move(packet.header)});
  return Next::kNothing;
}

void BranchMaker::Walk::recirculate(const Packet& packet) {
  branch_.recirculates = true;
  if (test(packet.header, term(kInnerVlanPresent, 1))) doubt("recirculating a packet with two VLAN tags");
}

void BranchMaker::Walk::leave_trace(uint64_t kind, const StateMask& compared, const Rewrite& header, Literal when) {
  branch_.effects.push_back(
      {kind, &compared, formulas_.both(when, formulas_.matches(term(assumption::kLone, 0))), header, false});
}

void BranchMaker::Walk::emit(uint64_t kind, const Packet& packet, Port port, Literal when) {
  if (when == kFalse) return;
  branch_.effects.push_back({kind, &kSent, when, packet.header});
  if (port != port::kInPort) branch_.effects.back().header.write(term(kInPort, port));
}

void BranchMaker::Walk::send(const Packet& packet, Port port, Literal when) {
  const auto found = pipeline_.ports.find(port);
  if (found == pipeline_.ports.end() ? port != port::kLocal : !found->second.forwards) return;
  const Literal turns_back = packet.header.substitute(formulas_, formulas_.matches(term(kInPort, port)));
  emit(Effect::kOutput, packet, port, formulas_.both(when, negated(turns_back)));
}

void BranchMaker::Walk::flood(const Packet& packet, bool everywhere, Literal when) {
  // Of many ports, a flood is taken as one effect. That may see a difference where there is none, and hides none.
  constexpr size_t kFewPorts = 16;
  if (pipeline_.ports.size() > kFewPorts) return emit(label(Sort::kFlood, everywhere), packet, port::kInPort, when);
  for (const auto& [number, state] : pipeline_.ports) {
    if (everywhere || state.floods) send(packet, number, when);
  }
}

void BranchMaker::Walk::normal(const Packet& packet) {
  const Literal forwards = formulas_.both(packet.header.substitute(formulas_, maker_.is_a_port_),
                                          negated(condition(packet.header, reserved_destinations())));
  if (!decide(forwards)) return;
  if (!is_lone()) return emit(label(Sort::kNormal), packet, port::kInPort);
  is_void_ |= !test(packet.header, term(kEthDst.part(40, 1), 1)) ||
              test(packet.header, term(kVlanTci.part(0, 13), 0x1000)) || test(packet.header, term(kVlanIsService, 1));
  flood(packet, false);
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Push& push) {
  const unsigned top = packet.stack.empty() ? kWords * 64 : packet.stack.back().offset + packet.stack.back().width;
  const Slice slot = at((top + 63) / 64, 0, push.from.width);
  if (slot.offset + slot.width > remembered::kAll.offset) return give_up();
  packet.stack.push_back(slot);
  packet.header.copy(slot, Rewrite(packet.header), push.from);
  return Next::kAction;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Pop& pop) {
  if (packet.stack.empty()) return give_up();
  const unsigned width = std::min(packet.stack.back().width, pop.to.width);
  packet.header.fill(pop.to, false);
  packet.header.copy(pop.to.part(0, width), Rewrite(packet.header), packet.stack.back().part(0, width));
  packet.stack.pop_back();
  return Next::kAction;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Output& output) {
  switch (output.port) {
    case port::kNone: break;
    case port::kInPort: {
      const Literal is_local = formulas_.matches(term(kInPort, port::kLocal));
      const Literal exists =
          formulas_.either(maker_.is_a_port_, pipeline_.ports.contains(port::kLocal) ? kFalse : is_local);
      emit(Effect::kOutput, packet, port::kInPort, packet.header.substitute(formulas_, exists));
      break;
    }
    case port::kTable: return enter(packet, 0, true);
    case port::kNormal: normal(packet); break;
    case port::kFlood: flood(packet, false); break;
    case port::kAll: flood(packet, true); break;
    case port::kController: return apply(packet, action::Controller{});
    default: send(packet, output.port);
  }
  return Next::kAction;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::OutputToField& output) {
  const Slice from = output.field;
  if (from.shift() + from.width > 64) return give_up();
  const unsigned width = std::min<unsigned>(from.width, kInPort.width);
  if (from.width > width && !test(packet.header, term(from.part(width, from.width - width), 0))) return Next::kAction;
  if (width == kInPort.width && test(packet.header, term(from.part(0, width), port::kInPort, ~uint64_t{7}))) {
    for (const Port reserved :
         {port::kInPort, port::kNormal, port::kFlood, port::kAll, port::kController, port::kLocal}) {
      if (test(packet.header, term(from.part(0, width), reserved))) return apply(packet, action::Output{reserved});
    }
    if (test(packet.header, term(from.part(0, width), port::kTable))) doubt("output to TABLE by a field");
    return Next::kAction;
  }
  static constexpr StateMask kPort = mask_of({kInPort});
  Packet sent = packet;
  sent.header.fill(kInPort, false);
  sent.header.copy(kInPort.part(0, width), packet.header, from.part(0, width));
  const Literal turns_back = sent.header.same_as(formulas_, packet.header, kPort, true);
  emit(Effect::kOutput, sent, port::kInPort,
       formulas_.both(sent.header.substitute(formulas_, maker_.is_a_port_), negated(turns_back)));
  return Next::kAction;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Controller& controller) {
  const uint64_t message = std::hash<std::string>()(controller.userdata) + controller.controller_id;
  emit(label(Sort::kController, message), packet, port::kController);
  if (!controller.pause) return Next::kAction;
  if (is_lone()) return Next::kNothing;
  packet.header.answer(kRegisters, ask(label(Sort::kPause, message), kWholeHeader, packet.header));
  const Frame& frame = packet.frames.back();
  const Action* next = frame.next < frame.actions->size() ? (*frame.actions)[frame.next] : nullptr;
  const auto* call = next != nullptr ? next->as<action::Resubmit>() : nullptr;
  if (call != nullptr && !is_void_ && pipeline_.graph().learned_in(call->table) == nullptr) {
    branch_.pause = branch_.asked.size() - 1;
  }
  return Next::kAction;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::ToGroup& call) {
  const Group* group = pipeline_.group(call.id);
  if (group == nullptr) {
    branch_.undefined_group = call.id;
    conditions_.push_back(formulas_.matches(term(assumption::kCertain, 0)));
    emit(label(Sort::kGroup, call.id), packet, port::kNone);
    return Next::kAction;
  }
  const bool every = group->type == GroupType::kAll || group->type == GroupType::kIndirect;
  std::vector<const Bucket*> buckets;
  for (const Bucket& bucket : group->buckets) {
    if (every || pipeline_.is_live(*group, bucket)) buckets.push_back(&bucket);
  }
  if (group->type == GroupType::kSelect) recirculate(packet);
  if (group->type == GroupType::kSelect && buckets.size() > 1) {
    branch_.is_awkward = true;
    const unsigned block = ask(label(Sort::kGroup, call.id), kConnection, packet.header);
    size_t picked = 0;
    while (picked + 1 < buckets.size() && !answer_is(block, kConjunctionId, picked)) ++picked;
    buckets[0] = buckets[picked];
  }
  if (!every && !buckets.empty()) buckets.resize(1);
  for (const Bucket* bucket : buckets) run_bucket(packet, *bucket);
  return Next::kAction;
}

void BranchMaker::Walk::run_bucket(const Packet& packet, const Bucket& bucket) {
  const auto [entry, is_new] = maker_.ordered_.try_emplace(*maker_.refs_of(bucket.actions->list));
  if (is_new) entry->second = order_action_set(entry->first);
  Packet child{{.frames = {{&entry->second, 0, table_}}, .in_bucket = maker_.has_action_sets_}, packet.header};
  child.action_set = packet.action_set;
  child.runs_action_set = !maker_.has_action_sets_;
  run_apart(std::move(child));
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::GotoTable& jump) {
  return enter(packet, jump.table, true);
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Resubmit& call) {
  return enter(packet, call.table == kAllTables ? table_ : call.table, false, call.in_port);
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Exit& /*exit*/) {
  // In a clone, it would end the packet that was cloned as well.
  if (packet.in_clone) return give_up();
  if (!packet.action_set.empty()) doubt("exit with actions in the action set");
  return Next::kNothing;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Clone& clone) {
  Packet child = packet;
  child.frames = {{maker_.refs_of(clone.actions), 0, table_}};
  child.runs_action_set = true;
  child.in_clone = maker_.has_exits_;
  run_apart(std::move(child));
  return Next::kAction;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::WriteActions& written) {
  constexpr size_t kMaxWritten = 64;
  // A bucket shares its caller's action set.
  if (packet.in_bucket || packet.action_set.size() > kMaxWritten) return give_up();
  for (const Action& action : written.actions) {
    packet.action_set.push_back(&action);
    if (const auto* output = action.as<action::Output>()) packet.header.write(term(kActionSetOutput, output->port));
  }
  if (std::ranges::any_of(packet.action_set, [](const Action* one) { return one->as<action::ToGroup>() != nullptr; })) {
    packet.header.write(term(kActionSetOutput, port::kUnset));
  }
  return Next::kAction;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::ClearActions& /*clear*/) {
  if (packet.in_bucket) return give_up();
  packet.action_set.clear();
  packet.header.write(term(kActionSetOutput, port::kUnset));
  return Next::kAction;
}

BranchMaker::Walk::Next BranchMaker::Walk::apply(Packet& packet, const action::Unsupported& unknown) {
  if (!test(packet.header, packets_of(unknown.only_for))) return Next::kAction;
  doubt(unknown.name);
  // What it would have changed is unknown, and the rules after it must not be ruled out on that account.
  if (unknown.only_for == Protocol::kAny) {
    packet.header.answer(at(0, 0, (kWords - 1) * 64), ask(label(Sort::kUnknown), kWholeHeader, packet.header));
  }
  return Next::kAction;
}

}  // namespace flowproof
