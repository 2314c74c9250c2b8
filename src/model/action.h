// What rules do. OpenFlow's many ways to spell a change of header all become Write or Move.
#pragma once

#include <bitset>
#include <memory>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "model/match.h"

namespace flowproof {

struct Action;
using ActionList = std::vector<Action>;

namespace action {

struct Write {
  Match bits;
  Protocol needs = Protocol::kAny;
};
struct Move {
  Slice from;
  Slice to;
  Protocol source_needs = Protocol::kAny;
  Protocol target_needs = Protocol::kAny;
};
struct Push {
  Slice from;
};
struct Pop {
  Slice to;
};
struct PushVlan {
  bool service = false;
};
struct PopVlan {};
struct PushMpls {
  uint16_t eth_type = eth::kMpls;
};
struct PopMpls {
  uint16_t eth_type = eth::kIpv4;
};
struct DecTtl {};
struct DecMplsTtl {};

struct Output {
  Port port = port::kNone;
  uint16_t max_length = UINT16_MAX;  // toward the controller
};
struct OutputToField {
  Slice field;
};
struct Controller {
  uint16_t max_length = UINT16_MAX;
  uint16_t controller_id = 0;
  uint8_t reason = 1;
  bool pause = false;
  std::string userdata;
};
struct ToGroup {
  GroupId id = 0;
};

struct GotoTable {
  TableId table = 0;
};
struct Resubmit {
  TableId table = kAllTables;  // kAllTables: the current one
  Port in_port = port::kInPort;
};
struct Exit {};
struct Clone {
  ActionList actions;
};
struct WriteActions {
  ActionList actions;
};
struct ClearActions {};
struct Conjunction {
  uint32_t id = 0;
  uint8_t clause = 0;  // from 0
  uint8_t clauses = 0;
};

// Translation to one address and at most one port. Ranges are unsupported: the switch's choice is not ours to know.
struct Nat {
  bool source = false;
  Write address;
  std::optional<uint16_t> port;
};
struct Conntrack {
  bool commit = false;
  std::optional<TableId> table;
  uint16_t zone = 0;
  std::optional<Slice> zone_field;
  std::optional<Nat> nat;
  ActionList on_commit;  // writes to ct_mark and ct_label
  bool force = false;    // a connection that runs the other way is ended, and a new one begun
  bool has_nat = false;  // with an address or without: either way, packets of a translated connection are rewritten
};
struct ClearConntrack {};
// One clause of a learn action. The value comes from the packet if `from` is set, and else from `constant`.
struct LearnClause {
  enum class Use : uint8_t { kMatch, kLoad, kOutput };
  Use use = Use::kMatch;
  Slice to;
  std::optional<Slice> from;
  Match constant;  // in the place of `to`
};
struct Learn {
  TableId table = 0;
  Match constants;            // what the learned rules load whatever the packet was
  std::vector<Slice> copies;  // and where they load something that they learned
  bool outputs = false;
  uint16_t priority = 0;
  std::optional<std::vector<LearnClause>> clauses;  // unset if one of them names a field that the model lacks
};

// Taken to let every packet through.
struct Meter {
  uint32_t id = 0;
};
// The model stops here, and says so by this name.
struct Unsupported {
  std::string name;
  Protocol only_for = Protocol::kAny;
};

}  // namespace action

struct Action {
  std::variant<action::Write, action::Move, action::Push, action::Pop, action::PushVlan, action::PopVlan,
               action::PushMpls, action::PopMpls, action::DecTtl, action::DecMplsTtl, action::Output,
               action::OutputToField, action::Controller, action::ToGroup, action::GotoTable, action::Resubmit,
               action::Exit, action::Clone, action::WriteActions, action::ClearActions, action::Conjunction,
               action::Conntrack, action::ClearConntrack, action::Learn, action::Meter, action::Unsupported>
      step;

  template <class Kind>
  const Kind* as() const {
    return std::get_if<Kind>(&step);
  }
  // The actions inside a clone, write_actions or ct; null for the others.
  const ActionList* nested() const;
  // Whether it may lead to another table lookup.
  bool may_look_up() const;
};

// Visits every action, nested ones too.
template <class Visit>
void for_each_action(const ActionList& actions, const Visit& visit) {
  for (const Action& action : actions) {
    visit(action);
    if (const ActionList* inner = action.nested()) for_each_action(*inner, visit);
  }
}

// The actions of an action set (given in the order written) that run, in the order that they run.
std::vector<const Action*> order_action_set(std::span<const Action* const> written);

using TableSet = std::bitset<256>;

// What some actions may do, whatever the packet. It may claim too much, never too little.
struct Footprint {
  TableSet calls;    // bit kAllTables stands for the current table
  TableSet returns;  // of those, the calls after which another lookup may follow; groups aside
  TableSet learns_in;
  Header writes;
  bool uses_groups = false;
  bool defers_lookup = false;  // it puts a lookup in the action set
  bool uses_tunnel = false;    // it reads or writes a tunnel field
  bool has_state = false;      // connection tracking, learning, or a pause for the controller

  void add(const Footprint& other);
  bool operator==(const Footprint&) const = default;
};

// A rule's or a bucket's whole program. Immutable, and shared among the rules that have the same.
struct Actions {
  ActionList list;
  std::string text;  // as ovs-ofctl prints it
  size_t hash;       // of the text
  Footprint footprint;
  bool conjunctive;  // the rule is a clause of a conjunction, and never runs itself

  Actions(ActionList actions, std::string printed);
  bool same_as(const Actions& other) const { return this == &other || (hash == other.hash && text == other.text); }
  // fin_timeout: the rule may expire after a TCP connection ends.
  bool ends_with_connection() const { return text.find("fin_timeout") != std::string::npos; }
  bool outputs_to(Port port) const;
  bool uses_group(GroupId id) const;
};
using SharedActions = std::shared_ptr<const Actions>;

}  // namespace flowproof
