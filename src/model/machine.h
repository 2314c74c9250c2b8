// The meaning of every action, written once. Where OpenFlow is silent or Open vSwitch differs, it follows Open vSwitch;
// where the outcome is not certain, it stops with a Doubt rather than guess.
//
// A Domain says what a header is: one concrete packet for the interpreter, a formula for the solver. Every branch on
// header bits goes through the domain, so that a symbolic one can record the conditions of the path:
//
//   using Header = …;                                       with write(), fill() and copy() as flowproof::Header has
//   bool test(const Header&, std::span<const Match>);       whether any matches
//   bool test(const Header&, const Term&);
//   uint64_t read(const Header&, Slice);
//   void decrement(Header&, Slice);
//   Lookup lookup(TableId, const Header&, bool more_lookups_follow);
//   static constexpr bool kMergesPaths;                     if true, it needs the next two as well
//   uint64_t fingerprint(const Header&);
//   void checkpoint(uint64_t state);                        what happens from here on follows from `state` alone
//   const Group* group(GroupId);
//   bool imagines();                                        whether earlier packets may have left any state behind;
//   void imagine(Header&, Slice);                           if so, gives the slice any value
//
// A domain that knows what earlier packets left behind has these as well, and a member `tracking` in its header:
//
//   Tracked track(const Conntrack&, uint16_t zone, const Header& marked, Header&);    `marked` has had ct's exec()
//   void untrack(Header&);                                  ct_clear
//   void learn(const Learn&, const Header&);
//   Port bridge(const Header&);                             NORMAL: a port, kFlood, or kNone if that is not certain
//   size_t pick(size_t buckets);                            of a select group: only that one runs
#pragma once

#include "base/random.h"
#include "model/pipeline.h"
#include "model/run.h"

namespace flowproof {

// Packets that connection tracking does not simply take for the start of a new connection.
std::span<const Match> unusual_for_conntrack();
// Destinations that NORMAL never forwards to.
std::span<const Match> reserved_destinations();

// What the connection tracker did with a packet.
struct Tracked {
  std::string_view doubt;  // empty if the answer is certain
  bool translated = false;
};

template <class Domain>
class Machine {
 public:
  using H = typename Domain::Header;

  // The header's computed fields must be zero.
  static void run(const Pipeline& pipeline, Domain& domain, const H& input, BasicRun<H>& result) {
    Machine machine(pipeline, domain, input, result);
    machine.set(field::kActionSetOutput, port::kUnset);
    // A datapath in user space recirculates to take a tunnel's header off.
    if constexpr (kKeepsState) machine.packet_.recirculations = static_cast<int>(!input.is_zero(field::kTunnel));
    machine.enter(0, true);
    machine.run_action_set();
    if (machine.overran_) {
      result.emissions.clear();
      result.choices.clear();
    }
  }

  // Only one action that changes the header, or a translation. Returns whether the rest of its action list runs.
  template <class Change>
  static bool edit(const Pipeline& pipeline, Domain& domain, const Change& change, H& header, BasicRun<H>& result) {
    Machine machine(pipeline, domain, header, result);
    machine.packet_.vlan_written = true;  // it may have been
    bool goes_on = false;
    if constexpr (std::is_same_v<Change, action::Nat>) {
      goes_on = machine.translate(change);
    } else {
      goes_on = machine.apply(change);
    }
    if (machine.overran_) machine.unsupported("this many MPLS labels");
    header = std::move(machine.packet_.header);
    return goes_on;
  }

 private:
  friend Domain;  // which may run one action at a time
  static constexpr bool kKeepsState = requires(Domain& domain, H& header) { domain.untrack(header); };

  // Open vSwitch's limits; past the first two it drops the packet.
  static constexpr int kMaxDepth = 64;
  static constexpr int kMaxLookups = 4096;
  // In user space. Only a domain that keeps state counts those of tunnels and groups; the others leave one spare.
  static constexpr int kMaxRecirculations = kKeepsState ? 6 : 5;
  // Ours.
  static constexpr size_t kMaxChoices = 256;
  static constexpr size_t kMaxEmissions = 4096;
  static constexpr int kMaxNesting = 1000;

  struct Stacked {
    H header;
    Slice slice;
  };
  struct Packet {
    H header;
    std::vector<Stacked> stack;
    std::vector<const Action*> action_set;
    bool vlan_written = false;
    bool unlabelled = false;  // its last MPLS label was popped
    bool translated = false;  // by a ct action whose result went on elsewhere
    int recirculations = 0;
  };
  // Holds a variable at another value for a scope.
  template <class Value>
  class Scoped {
   public:
    Scoped(Value& variable, Value value) : variable_(variable), saved_(std::exchange(variable, std::move(value))) {}
    Scoped(const Scoped&) = delete;
    Scoped& operator=(const Scoped&) = delete;
    ~Scoped() { variable_ = std::move(saved_); }

   private:
    Value& variable_;
    Value saved_;
  };

  Machine(const Pipeline& pipeline, Domain& domain, const H& input, BasicRun<H>& result)
      : pipeline_(pipeline), domain_(domain), result_(result), packet_{.header = input} {}

  bool is(Protocol protocol) {
    return protocol == Protocol::kAny || domain_.test(packet_.header, packets_of(protocol));
  }
  bool has(const Term& bits) { return domain_.test(packet_.header, bits); }
  bool has(Slice slice, uint64_t value) { return has(term(slice, value)); }
  void set(Slice slice, uint64_t value) { packet_.header.write(term(slice, value)); }
  void copy(Slice to, Slice from) { packet_.header.copy(to, H(packet_.header), from); }

  bool stopped() const { return exited_ || overran_ || result_.doubt; }
  bool doubt(Doubt::Kind kind, std::string_view what) {
    if (!result_.doubt) result_.doubt = Doubt{.kind = kind, .what = what, .rule = rule_};
    return false;
  }
  bool unsupported(std::string_view what) { return doubt(Doubt::Kind::kUnsupported, what); }
  bool overrun() {
    // Open vSwitch takes back only what it has done since the last recirculation.
    if (recirculated_) return unsupported("a loop or too many labels after recirculation");
    overran_ = true;
    return false;
  }

  void enter(TableId table, bool honour_miss, Port as_port = port::kInPort) {
    if (depth_ >= kMaxDepth || ++lookups_ > kMaxLookups) {
      overrun();
      return;
    }
    const Scoped depth(depth_, depth_ + static_cast<int>(rule_ != nullptr && table <= table_));
    const Scoped current(table_, table);
    if constexpr (Domain::kMergesPaths) {
      if (selects_ == 0) domain_.checkpoint(fingerprint(uint64_t{as_port} << 1 | uint64_t{honour_miss}));
    }
    if (const action::Learn* learned = pipeline_.graph().learned_in(table)) {
      result_.reads_learned = true;
      if (domain_.imagines() && take_learned_rule(*learned)) return;
    }
    const Lookup found = look_up(table, as_port);
    if (found.abandoned) {
      doubt(Doubt::Kind::kAbandoned, "");
      return;
    }
    result_.steps.push_back({.table = table, .rule = found.rule});
    if (found.rule == nullptr) {
      if (honour_miss) miss();
      return;
    }
    const Scoped rule(rule_, found.rule);
    if (found.rule->is_approximate()) {
      unsupported(found.rule->note->unsupported_field);
    } else if (found.rival != nullptr) {
      result_.doubt = Doubt{.kind = Doubt::Kind::kAmbiguous, .rule = found.rule, .rival = found.rival};
    } else {
      execute(found.rule->actions->list);
    }
  }

  static uint64_t mix(uint64_t hash, uint64_t value) { return scramble(hash) + value; }
  static uint64_t address(const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); }
  template <class... Values>
  static uint64_t mix_all(Values... values) {
    uint64_t hash = 0;
    ((hash = mix(hash, static_cast<uint64_t>(values))), ...);
    return hash;
  }
  uint64_t packet_fingerprint() {
    uint64_t hash = mix_all(domain_.fingerprint(packet_.header), packet_.vlan_written, packet_.unlabelled,
                            packet_.translated, packet_.recirculations);
    for (const auto& [header, slice] : packet_.stack)
      hash = mix_all(hash, domain_.fingerprint(header), slice.offset, slice.width);
    for (const Action* action : packet_.action_set) hash = mix(hash, address(action));
    return hash;
  }
  uint64_t fingerprint(uint64_t lookup) {
    uint64_t hash =
        mix_all(lookup, packet_fingerprint(), unfinished_, table_, depth_, in_clone_, in_bucket_, recirculated_);
    for (const auto& commit : result_.commits)
      hash = mix_all(hash, commit.translated, domain_.fingerprint(commit.header));
    return hash;
  }
  // For `unfinished_`, in a scope that will put the packet back as it is now.
  uint64_t with_packet_saved() {
    if constexpr (Domain::kMergesPaths) {
      if (unfinished_ != 0 || !packet_.action_set.empty()) return mix(unfinished_, packet_fingerprint());
    }
    return unfinished_;
  }

  Lookup look_up(TableId table, Port as_port) {
    const bool more = more_lookups_ || pipeline_.graph().defers_lookups();
    if (as_port == port::kInPort) return domain_.lookup(table, packet_.header, more);
    H disguised = packet_.header;
    disguised.write(term(field::kInPort, as_port));
    return domain_.lookup(table, disguised, more);
  }

  void miss() {
    result_.switch_specific |= !packet_.action_set.empty();
    if (pipeline_.miss != Miss::kController) return;
    if (packet_.unlabelled) unsupported("a table miss after pop_mpls");
    emit(port::kController);
  }

  bool take_learned_rule(const action::Learn& learned) {
    H coin = packet_.header;
    const Slice side = field::kConjunctionId.part(0, 1);
    domain_.imagine(coin, side);
    if (domain_.read(coin, side) == 0) return false;
    apply(action::Write{.bits = learned.constants});
    for (const Slice slice : learned.copies) domain_.imagine(packet_.header, slice);
    if (learned.outputs) emit(port::kNormal);
    return true;
  }

  static const Action& deref(const Action& action) { return action; }
  static const Action& deref(const Action* action) { return *action; }
  template <class List>
  void execute(const List& actions) {
    const Scoped nesting(nesting_, nesting_ + 1);
    if (nesting_ > kMaxNesting) unsupported("actions nested this deeply");
    size_t last_lookup = actions.size();
    while (last_lookup > 0 && !deref(actions[last_lookup - 1]).may_look_up()) --last_lookup;
    for (size_t i = 0; i < actions.size() && !stopped(); ++i) {
      const Scoped more(more_lookups_, more_lookups_ || i + 1 < last_lookup);
      const bool last = !Domain::kMergesPaths || i + 1 == actions.size();
      uint64_t rest = unfinished_;
      for (size_t later = i + 1; !last && later < actions.size() && deref(actions[i]).may_look_up(); ++later) {
        rest = mix_all(rest, address(&deref(actions[later])), table_, depth_);
      }
      const Scoped unfinished(unfinished_, rest);
      if (!std::visit([&](const auto& step) { return apply(step); }, deref(actions[i]).step)) break;
    }
  }

  void run_action_set() {
    if (packet_.action_set.empty()) return;
    const std::vector<const Action*> ordered = order_action_set(std::exchange(packet_.action_set, {}));
    // Open vSwitch's manual says that the set still runs; its code drops it.
    if (exited_ && !ordered.empty()) unsupported("exit with actions in the action set");
    execute(ordered);
  }

  // The datapath parses the packet anew, and sees only one VLAN tag.
  bool recirculate() {
    recirculated_ = true;
    if (has(field::kInnerVlanPresent, 1)) return unsupported("recirculating a packet with two VLAN tags");
    return true;
  }
  bool recirculate_in_place() {
    if (in_bucket_ && !packet_.action_set.empty()) return unsupported("recirculating in a group with an action set");
    if constexpr (kKeepsState) {
      if (++packet_.recirculations > kMaxRecirculations) return unsupported("this many recirculations");
    }
    return recirculate();
  }

  void emit(Port port, uint16_t max_length = UINT16_MAX, const action::Controller* controller = nullptr) {
    if (packet_.translated) unsupported("output after ct(nat) in the same rule");
    if (result_.emissions.size() >= kMaxEmissions) unsupported("this many outputs");
    if (result_.doubt) return;
    const bool untagged = packet_.vlan_written && !is(Protocol::kVlan);
    result_.emissions.push_back({port, packet_.header, controller, max_length, selects_ > 0});
    H& sent = result_.emissions.back().header;
    sent.fill(field::kInPort, false);
    sent.fill(field::at(kInputWords, 0, (kWords - kInputWords) * 64), false);
    if (untagged) {
      for (const Slice tag : {field::kVlanTci, field::kInnerVlanTci, field::kVlanIsService}) sent.fill(tag, false);
    }
    if (selects_ == 0) return;
    for (Selection& choice : result_.choices) choice.push_back(result_.emissions.size() - 1);
  }

  void send(Port port) {
    const auto found = pipeline_.ports.find(port);
    if (found == pipeline_.ports.end() ? port == port::kLocal : found->second.forwards) emit(port);
  }
  void flood(bool everywhere) {
    const uint64_t in_port = domain_.read(packet_.header, field::kInPort);
    for (const auto& [number, state] : pipeline_.ports) {
      if (number != in_port && (everywhere || state.floods)) send(number);
    }
  }
  // As a switch whose ports are all trunks. Only flooding is certain: unicast goes where the switch has learned.
  void normal() {
    result_.learns = true;
    if (!pipeline_.ports.contains(static_cast<Port>(domain_.read(packet_.header, field::kInPort)))) return;
    if (domain_.test(packet_.header, reserved_destinations())) return;
    const bool priority_tagged = has(field::kVlanTci.part(0, 13), 0x1000);
    if constexpr (kKeepsState) {
      const Port port = domain_.bridge(packet_.header);
      if (port == port::kNone) {
        doubt(Doubt::Kind::kState, "an address that NORMAL may or may not have learned");
      } else if (priority_tagged || has(field::kVlanIsService, 1)) {
        emit(port::kNormal);
      } else if (port == port::kFlood) {
        flood(false);
      } else if (!has(field::kInPort, port)) {
        send(port);
      }
    } else if (!priority_tagged && has(field::kEthDst.part(40, 1), 1) && has(field::kVlanIsService, 0)) {
      flood(false);
    } else {
      emit(port::kNormal);
    }
  }

  // Each `apply` returns whether the rest of its action list runs.

  bool apply(const action::Output& output) {
    switch (output.port) {
      case port::kNone: break;
      case port::kInPort: send(static_cast<Port>(domain_.read(packet_.header, field::kInPort))); break;
      case port::kTable: enter(0, true); break;
      case port::kNormal: normal(); break;
      case port::kFlood: flood(false); break;
      case port::kAll: flood(true); break;
      case port::kController: emit(port::kController, output.max_length); break;
      default:
        if (has(field::kInPort, output.port)) {
          result_.turned_back = true;
        } else {
          send(output.port);
        }
    }
    return true;
  }
  bool apply(const action::OutputToField& output) {
    const Slice from = output.field;
    if (from.shift() + from.width > 64) return unsupported("output to a field that spans two words");
    // One test for all the values that are no port, so that a search need not try each.
    std::vector<Match> exits;
    for (const auto& [number, state] : pipeline_.ports) {
      if (number <= low_bits(from.width)) exits.push_back({term(from, number)});
    }
    if (from.width >= 16) exits.push_back({term(from, port::kInPort, ~uint64_t{7})});
    if (!domain_.test(packet_.header, exits)) return true;
    const auto port = static_cast<Port>(domain_.read(packet_.header, from));
    return port == port::kTable ? unsupported("output to TABLE by a field") : apply(action::Output{.port = port});
  }
  bool apply(const action::Controller& controller) {
    emit(port::kController, controller.max_length, &controller);
    if (!controller.pause) return true;
    // The rest runs only if the controller resumes the packet, perhaps with answers in its registers.
    if (domain_.imagines()) {
      domain_.imagine(packet_.header, field::kRegisters);
    } else if (in_clone_ || in_bucket_) {
      return doubt(Doubt::Kind::kState, "a pause for the controller");
    } else {
      packet_.action_set.clear();
      exited_ = true;
    }
    return true;
  }

  void note_write(Slice slice) { packet_.vlan_written |= slice.word() == field::kVlanTci.word(); }
  bool apply(const action::Write& write) {
    if (!is(write.needs)) return true;
    for (const Term& bits : write.bits.terms()) packet_.header.write(bits);
    packet_.vlan_written |= write.bits.mask(field::kVlanTci) != 0 && write.bits.value(field::kVlanPresent) == 0;
    return true;
  }
  bool apply(const action::Move& move) {
    if (is(move.source_needs) && is(move.target_needs)) copy(move.to, move.from);
    note_write(move.to);
    return true;
  }
  bool apply(const action::Push& push) {
    constexpr size_t kMaxStack = 256;
    packet_.stack.push_back({packet_.header, push.from});
    return packet_.stack.size() <= kMaxStack || unsupported("a stack this deep");
  }
  bool apply(const action::Pop& pop) {
    if (packet_.stack.empty()) return true;
    const auto& [header, slice] = packet_.stack.back();
    const unsigned width = std::min(slice.width, pop.to.width);
    packet_.header.fill(pop.to, false);
    packet_.header.copy(pop.to.part(0, width), header, slice.part(0, width));
    packet_.stack.pop_back();
    note_write(pop.to);
    return true;
  }

  bool apply(const action::PushVlan& push) {
    if (has(field::kInnerVlanPresent, 1)) return unsupported("a third VLAN tag");
    if (packet_.vlan_written && !is(Protocol::kVlan)) set(field::kVlanTci, 0);
    copy(field::kInnerVlanTci, field::kVlanTci);
    copy(field::kInnerVlanIsService, field::kVlanIsService);
    packet_.header.write(term(field::kVlanTci, 0x1000));
    set(field::kVlanIsService, static_cast<uint64_t>(push.service));
    return true;
  }
  bool apply(const action::PopVlan& /*pop*/) {
    if (packet_.vlan_written && !is(Protocol::kVlan)) return true;
    copy(field::kVlanTci, field::kInnerVlanTci);
    copy(field::kVlanIsService, field::kInnerVlanIsService);
    set(field::kInnerVlanTci, 0);
    set(field::kInnerVlanIsService, 0);
    return true;
  }
  bool apply(const action::PushMpls& push) {
    using namespace field;
    if (packet_.unlabelled && !recirculate_in_place()) return false;
    if (is(Protocol::kMpls)) {
      if (has(mpls_bottom(0), 0) && has(mpls_bottom(1), 0)) return overrun();
      copy(mpls_entry(2), mpls_entry(1));
      copy(mpls_entry(1), mpls_entry(0));
      set(mpls_bottom(0), 0);
    } else {
      constexpr uint64_t kDefaultTtl = 64;
      constexpr uint64_t kIpv6ExplicitNull = 2;
      set(kMplsTtl, kDefaultTtl);
      set(mpls_bottom(0), 1);
      if (is(Protocol::kIp)) {
        if (is(Protocol::kIpv6)) set(kMplsLabel, kIpv6ExplicitNull);
        if (!has(kIpTtl, 0)) copy(kMplsTtl, kIpTtl);
        copy(kMplsTc, kDscp.part(0, 3));
      }
      copy(kMplsPayload, kEthType);
    }
    set(kEthType, push.eth_type);
    return true;
  }
  bool apply(const action::PopMpls& pop) {
    using namespace field;
    if (!is(Protocol::kMpls)) return true;
    const bool last = has(mpls_bottom(0), 1);
    if (last ? !has(kMplsPayload, pop.eth_type) : !eth::is_mpls(pop.eth_type)) {
      return doubt(Doubt::Kind::kMalformed, "pop_mpls to a type that is not the one under the label");
    }
    copy(mpls_entry(0), mpls_entry(1));
    copy(mpls_entry(1), mpls_entry(2));
    set(mpls_entry(2), 0);
    set(kEthType, pop.eth_type);
    if (!last) return true;
    set(kMplsPayload, 0);
    packet_.unlabelled = true;
    return recirculate_in_place();
  }
  // An expired packet goes to a controller only if that asked for such packets, which few do: it counts as dropped.
  bool decrement(Slice ttl) {
    if (has(term(ttl, 0, 0xfe))) return false;
    domain_.decrement(packet_.header, ttl);
    return true;
  }
  bool apply(const action::DecTtl& /*dec*/) { return !is(Protocol::kIp) || decrement(field::kIpTtl); }
  bool apply(const action::DecMplsTtl& /*dec*/) { return is(Protocol::kMpls) && decrement(field::kMplsTtl); }

  bool apply(const action::GotoTable& jump) {
    enter(jump.table, true);
    return true;
  }
  bool apply(const action::Resubmit& call) {
    enter(call.table == kAllTables ? table_ : call.table, false, call.in_port);
    return true;
  }
  bool apply(const action::Exit& /*exit*/) {
    if (in_clone_ && recirculated_) return unsupported("exit inside clone after recirculation");
    exited_ = true;
    return false;
  }
  bool apply(const action::Clone& clone) {
    bool translated = false;
    {
      const Scoped unfinished(unfinished_, with_packet_saved());
      const Scoped packet(packet_, packet_);
      const Scoped inside(in_clone_, true);
      execute(clone.actions);
      run_action_set();
      translated = packet_.translated;
    }
    // Open vSwitch copies the packet only for a ct among the clone's own actions. NAT in a table that the clone
    // resubmits to changes the original.
    const auto is_ct = [](const Action& action) { return action.as<action::Conntrack>() != nullptr; };
    if (translated && std::ranges::none_of(clone.actions, is_ct)) packet_.translated = true;
    return true;
  }
  bool apply(const action::WriteActions& written) {
    for (const Action& action : written.actions) packet_.action_set.push_back(&action);
    const bool has_group = std::ranges::any_of(
        packet_.action_set, [](const Action* action) { return action->as<action::ToGroup>() != nullptr; });
    for (const Action& action : written.actions) {
      if (const auto* output = action.as<action::Output>()) set(field::kActionSetOutput, output->port);
    }
    if (has_group) set(field::kActionSetOutput, port::kUnset);
    return true;
  }
  bool apply(const action::ClearActions& /*clear*/) {
    packet_.action_set.clear();
    set(field::kActionSetOutput, port::kUnset);
    return true;
  }
  bool apply(const action::Conjunction& /*clause*/) { return true; }
  bool apply(const action::Meter& /*meter*/) {
    result_.metered = true;
    return true;
  }
  // What it learns is for later packets.
  bool apply([[maybe_unused]] const action::Learn& learn) {
    if constexpr (kKeepsState) domain_.learn(learn, packet_.header);
    result_.learns = true;
    return true;
  }
  bool apply(const action::Unsupported& unknown) { return !is(unknown.only_for) || unsupported(unknown.name); }

  bool apply(const action::ToGroup& call) {
    const Group* group = domain_.group(call.id);
    if (group == nullptr) {
      emit(port::kNone);
      if (!result_.doubt) result_.emissions.back().undefined_group = call.id;
      return true;
    }
    if (depth_ >= kMaxDepth) return overrun();
    if (++groups_ > kMaxLookups) return unsupported("this many groups");
    result_.groups.push_back(call.id);
    const bool every = group->type == GroupType::kAll || group->type == GroupType::kIndirect;
    std::vector<const Bucket*> buckets;
    for (const Bucket& bucket : group->buckets) {
      if (every || pipeline_.is_live(*group, bucket)) buckets.push_back(&bucket);
    }
    if (group->type == GroupType::kFastFailover && !buckets.empty()) buckets.resize(1);
    if (group->type == GroupType::kSelect && !recirculate_in_place()) return false;
    if constexpr (kKeepsState) {
      if (group->type == GroupType::kSelect && buckets.size() > 1) buckets = {buckets[domain_.pick(buckets.size())]};
    }
    const Scoped more(more_lookups_, more_lookups_ || buckets.size() > 1);
    if (group->type == GroupType::kSelect && buckets.size() > 1) return select_among(buckets);
    for (const Bucket* bucket : buckets) {
      const Scoped unfinished(unfinished_, bucket == buckets.back() ? unfinished_ : mix(unfinished_, address(bucket)));
      run_bucket(*bucket);
    }
    return true;
  }
  void run_bucket(const Bucket& bucket) {
    std::vector<const Action*> written;
    for (const Action& action : bucket.actions->list) written.push_back(&action);
    // What the bucket adds to the action set runs later, on the header as it is now.
    const Scoped unfinished(unfinished_, mix(unfinished_, 1));
    unfinished_ = with_packet_saved();
    const Scoped depth(depth_, depth_ + 1);
    const Scoped inside(in_bucket_, true);
    const Scoped header(packet_.header, packet_.header);
    const Scoped unlabelled(packet_.unlabelled, packet_.unlabelled);
    execute(order_action_set(written));
    exited_ = false;
  }
  // The switch's hash is not ours to know, so every bucket runs, and each adds a choice.
  bool select_among(const std::vector<const Bucket*>& buckets) {
    const Scoped inside(selects_, selects_ + 1);
    std::vector<Selection> before = std::move(result_.choices);
    if (before.empty()) before.resize(1);
    std::vector<Selection> after;
    bool translated = false;
    for (const Bucket* bucket : buckets) {
      const size_t stacked = packet_.stack.size();
      const std::vector<const Action*> deferred = packet_.action_set;
      const Scoped commits(result_.commits, result_.commits);
      const Scoped untranslated(packet_.translated, packet_.translated);
      result_.choices = before;
      run_bucket(*bucket);
      translated |= packet_.translated;
      after.insert(after.end(), result_.choices.begin(), result_.choices.end());
      if (after.size() > kMaxChoices) return unsupported("select groups with this many outcomes");
      if (packet_.stack.size() != stacked || packet_.action_set != deferred || overran_) {
        return unsupported("a select group whose buckets affect what follows them");
      }
    }
    result_.choices = std::move(after);
    packet_.translated |= translated;
    return true;
  }

  bool apply(const action::ClearConntrack& /*clear*/) {
    if constexpr (kKeepsState) domain_.untrack(packet_.header);
    packet_.header.fill(field::kConntrack, false);
    return true;
  }
  bool apply(const action::Conntrack& track) {
    if (packet_.translated) return unsupported("ct after ct(nat) in the same rule");
    if (!is(Protocol::kIp)) return unsupported("ct on a packet that is not IP");
    if (packet_.recirculations >= kMaxRecirculations && (track.table || !kKeepsState)) {
      return unsupported("this many ct actions in a row");
    }
    const auto zone =
        static_cast<uint16_t>(track.zone_field ? domain_.read(packet_.header, *track.zone_field) : track.zone);
    if constexpr (kKeepsState) {
      if (!ask_tracker(track, zone)) return false;
    } else {
      {
        const Scoped unfinished(unfinished_, with_packet_saved());
        const Scoped packet(packet_, packet_);
        if (!look_up_connection(track, zone) || (track.table && !resume_in(*track.table))) return false;
      }
      packet_.translated = track.nat.has_value();
    }
    packet_.header.fill(field::kConntrack, false);
    return true;
  }
  bool resume_in(TableId table) {
    if (!recirculate()) return false;
    ++packet_.recirculations;
    packet_.unlabelled = false;
    const Scoped clone(in_clone_, false);
    const Scoped bucket(in_bucket_, false);
    const Scoped depth(depth_, 0);
    enter(table, true);
    run_action_set();
    exited_ = false;
    return true;
  }
  // The rest of the rule goes on with the header as it was, but the datapath remembers the tracker's answer.
  bool ask_tracker(const action::Conntrack& track, uint16_t zone) {
    H header = packet_.header;
    execute(track.on_commit);
    const Tracked tracked = domain_.track(track, zone, packet_.header, header);
    if (!tracked.doubt.empty()) return doubt(Doubt::Kind::kState, tracked.doubt);
    result_.commits_any |= track.commit;
    if (track.commit) result_.commits.push_back({zone, tracked.translated, header});
    packet_.header.tracking = header.tracking;
    if (track.table) {
      const Scoped packet(packet_, packet_);
      packet_.header = header;
      if (!resume_in(*track.table)) return false;
    }
    packet_.translated = tracked.translated;
    return true;
  }
  // Sets the ct_ fields as they are for the first packet of a connection.
  bool look_up_connection(const action::Conntrack& track, uint16_t zone) {
    using namespace field;
    H& header = packet_.header;
    const H before = header;
    header.fill(kConntrack, false);
    if (domain_.imagines()) {
      domain_.imagine(header, kConntrack);
      header.write(term(kCtState, ct::kTracked, ct::kTracked));
    } else {
      if ((track.table || track.nat) && domain_.test(header, unusual_for_conntrack())) {
        return doubt(Doubt::Kind::kState, "a packet that does not open a connection");
      }
      set(kCtState, ct::kTracked | ct::kNew);
      for (const auto& [to, from] :
           {std::pair(kCtProto, kIpProto), std::pair(kCtIpSrc, kIpSrc), std::pair(kCtIpDst, kIpDst),
            std::pair(kCtIpv6Src, kIpv6Src), std::pair(kCtIpv6Dst, kIpv6Dst), std::pair(kCtSrcPort, kSrcPort),
            std::pair(kCtDstPort, kDstPort)}) {
        header.copy(to, before, from);
      }
      for (const auto& commit : result_.commits) {
        if (commit.zone != zone) continue;
        if (commit.translated) return doubt(Doubt::Kind::kState, "a connection that this packet translated");
        for (const Slice kept : {kCtMark, kCtLabel}) header.copy(kept, commit.header, kept);
      }
    }
    set(kCtZone, zone);
    execute(track.on_commit);
    if (track.nat && !translate(*track.nat)) return false;
    result_.commits_any |= track.commit;
    if (track.commit) result_.commits.push_back({zone, track.nat.has_value(), header});
    return true;
  }
  bool translate(const action::Nat& nat) {
    if (!is(nat.address.needs)) return unsupported("nat to another IP version");
    apply(nat.address);
    const uint64_t flag = nat.source ? ct::kSourceNat : ct::kDestinationNat;
    packet_.header.write(term(field::kCtState, flag, flag));
    if (!nat.port) return true;
    if (is(Protocol::kSctp)) return unsupported("nat of an SCTP port");
    if (is(Protocol::kAnyPorts)) set(nat.source ? field::kSrcPort : field::kDstPort, *nat.port);
    return true;
  }

  const Pipeline& pipeline_;
  Domain& domain_;
  BasicRun<H>& result_;
  Packet packet_;
  const Rule* rule_ = nullptr;
  uint64_t unfinished_ = 0;  // a fingerprint of all that is to be done after the current action; 0 for nothing
  TableId table_ = 0;
  int depth_ = 0;
  int nesting_ = 0;
  int lookups_ = 0;
  int groups_ = 0;
  int selects_ = 0;
  bool more_lookups_ = false;
  bool in_clone_ = false;
  bool in_bucket_ = false;
  bool recirculated_ = false;
  bool exited_ = false;
  bool overran_ = false;
};

}  // namespace flowproof
