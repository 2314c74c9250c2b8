#include "probe/mistakes.h"

#include <fmt/format.h>

#include <ranges>
#include <set>

#include "probe/question.h"

namespace flowproof {
namespace {

using Cause = Mistake::Cause;

// What a list of actions refers to, through its groups too.
class References {
 public:
  References(const Pipeline& pipeline, const Actions& actions) : pipeline_(pipeline) { walk(actions.list, false); }

  std::set<Port> ports;
  std::set<GroupId> empty_groups;
  // After a jump nothing else sends the packet anywhere. After a look-up something does, so a miss loses nothing.
  std::set<TableId> jumps;

 private:
  // Returns whether the list may send the packet somewhere.
  bool walk(const ActionList& actions, bool goes_on) {
    bool sends = false;
    for (const Action& action : std::views::reverse(actions)) sends |= note(action, goes_on || sends);
    return sends;
  }

  bool note(const Action& action, bool goes_on) {
    std::optional<TableId> table;
    if (const auto* jump = action.as<action::GotoTable>()) table = jump->table;
    if (const auto* call = action.as<action::Resubmit>()) table = call->table;
    if (const auto* conntrack = action.as<action::Conntrack>()) table = conntrack->table;
    if (table && *table != kAllTables && !goes_on) jumps.insert(*table);
    if (table) return true;
    if (const ActionList* inner = action.nested()) return walk(*inner, goes_on);
    if (const auto* output = action.as<action::Output>()) {
      ports.insert(output->port);
      return true;
    }
    if (const auto* group = action.as<action::ToGroup>()) {
      enter(group->id, goes_on);
      return true;
    }
    return action.as<action::OutputToField>() != nullptr || action.as<action::Controller>() != nullptr ||
           action.as<action::Unsupported>() != nullptr;
  }

  void enter(GroupId id, bool goes_on) {
    // Open vSwitch follows no longer chain of groups.
    constexpr int kMaxDepth = 64;
    const Group* group = pipeline_.group(id);
    if (group == nullptr || depth_ == kMaxDepth || !entered_.emplace(id, goes_on).second) return;
    if (group->buckets.empty()) empty_groups.insert(id);
    ++depth_;
    for (const Bucket& bucket : group->buckets) walk(bucket.actions->list, goes_on);
    --depth_;
  }

  const Pipeline& pipeline_;
  std::set<std::pair<GroupId, bool>> entered_;
  int depth_ = 0;
};

// The rules of one table that name one conjunction.
struct Conjunction {
  struct Level {
    uint64_t present = 0;
    uint8_t clauses = 0;

    uint64_t lacking() const { return low_bits(clauses) & ~present; }
  };
  std::map<uint16_t, Level> levels;  // by priority: only clauses of equal priority work together
  std::vector<const Rule*> clauses;
  std::vector<const Rule*> waiting;  // they match on its conj_id
};

// A clause is often a list of addresses or ports, which may be empty for now. Nothing in a table says so outright, but
// these are the shapes that controllers then leave behind.
bool may_lack_members(const Pipeline& pipeline, const Conjunction& conjunction) {
  using namespace field;
  const auto is_about_one_port = [](const Rule* rule) {
    return std::ranges::any_of(std::views::iota(0U, 16U),
                               [&](unsigned index) { return rule->match.mask(reg(index)) == low_bits(32); });
  };
  // A conjunction needs two clauses, so a plain list is given a second that adds nothing to the conj_id rule.
  const auto is_padded = [&](const Rule* rule) {
    return std::ranges::any_of(conjunction.clauses, [&](const Rule* clause) {
      const Match with_id = Match(clause->match).set(rule->match.in_word(kConjunctionId.word()));
      return with_id.covers(rule->match) && with_id != rule->match;
    });
  };
  // OVN keeps a packet's logical ports in these registers, and leaves out the rules for the ports of other nodes.
  const auto names_logical_port = [](const Rule* rule) {
    return (rule->match.mask(reg(14)) | rule->match.mask(reg(15))) != 0;
  };
  const auto has_logical_ports = [](const auto& table) {
    return !table.second.matched_bits().is_zero(reg(15)) && !table.second.matched_bits().is_zero(kMetadata);
  };
  const auto is_about_one_network = [](const Rule* rule) { return rule->match.mask(kMetadata) == low_bits(64); };

  const std::vector<const Rule*>& waiting = conjunction.waiting;
  if (waiting.empty()) return false;
  // Neutron's rule for a port, whose remote group has no address of this family.
  if (std::ranges::all_of(waiting, is_about_one_port) || std::ranges::all_of(waiting, is_padded)) return true;
  return std::ranges::all_of(waiting, is_about_one_network) &&
         std::ranges::none_of(conjunction.clauses, names_logical_port) &&
         std::ranges::any_of(pipeline.tables(), has_logical_ports);
}

std::optional<std::string> flaw_of(const Pipeline& pipeline, const Conjunction& conjunction) {
  if (conjunction.levels.empty()) return "has no clauses";
  const auto is_whole = [](const auto& level) { return level.second.lacking() == 0; };
  if (std::ranges::any_of(conjunction.levels, is_whole)) {
    return conjunction.waiting.empty() ? std::optional("has no rule that matches its conj_id") : std::nullopt;
  }
  Conjunction::Level all;
  for (const auto& [priority, level] : conjunction.levels) {
    all = {all.present | level.present, std::max(all.clauses, level.clauses)};
  }
  if (all.lacking() == 0) return "has its clauses at different priorities, so that they never match together";
  if (std::has_single_bit(all.lacking()) && may_lack_members(pipeline, conjunction)) return std::nullopt;
  std::vector<unsigned> lacking;
  for (uint64_t bits = all.lacking(); bits != 0; bits &= bits - 1) lacking.push_back(std::countr_zero(bits) + 1);
  return fmt::format("lacks clause{} {} of {}", lacking.size() > 1 ? "s" : "", fmt::join(lacking, ", "), all.clauses);
}

class LooseEnds {
 public:
  LooseEnds(const Pipeline& pipeline, const MistakeOptions& options) : pipeline_(pipeline), options_(options) {}

  std::vector<Mistake> find() {
    for (const auto& [id, table] : pipeline_.tables()) {
      const bool is_lone = pipeline_.graph().is_single_table() && pipeline_.groups().empty();
      const bool has_conjunctions =
          pipeline_.has_conjunctions(id) || !table.matched_bits().is_zero(field::kConjunctionId);
      if (is_lone && !options_.has_port && !has_conjunctions) continue;
      table.overlapping(Cube(), 0, [&](const Rule* rule) { note(*rule); });
      check_conjunctions(id);
    }
    check_jumps();
    for (auto& [port, rules] : by_port_)
      add(Cause::kNoSuchPort, port, std::move(rules), fmt::format("the switch has no port {}", port));
    for (auto& [group, rules] : by_group_)
      add(Cause::kEmptyGroup, group, std::move(rules), fmt::format("group {} has no buckets", group));
    std::ranges::stable_sort(found_, {}, &Mistake::cause);
    return std::move(found_);
  }

 private:
  void add(Cause cause, uint32_t subject, std::vector<const Rule*> rules, std::string reason) {
    std::ranges::sort(rules, [](const Rule* a, const Rule* b) {
      if (a->line != b->line) return a->line < b->line;
      return a->table != b->table ? a->table < b->table : comes_before(a, b);
    });
    rules.erase(std::unique(rules.begin(), rules.end()), rules.end());
    found_.push_back({.cause = cause, .subject = subject, .rules = std::move(rules), .reason = std::move(reason)});
  }

  void note_port(Port port, const Rule& rule) {
    const bool is_real = port != 0 && port < port::kFirstReserved;
    if (is_real && options_.has_port && !options_.has_port(port)) by_port_[port].push_back(&rule);
  }

  void note(const Rule& rule) {
    const References& refers = references_.try_emplace(rule.actions.get(), pipeline_, *rule.actions).first->second;
    for (const Port port : refers.ports) note_port(port, rule);
    // Some pipelines write numbers of their own into the input port.
    if (rule.match.mask(field::kInPort) != 0 && pipeline_.graph().stable_bits(rule.table).get(field::kInPort) != 0)
      note_port(static_cast<Port>(rule.match.value(field::kInPort)), rule);
    for (const GroupId group : refers.empty_groups) by_group_[group].push_back(&rule);
    for (const TableId table : refers.jumps) jumps_[rule.table][table].push_back(&rule);

    if (const auto id = static_cast<uint32_t>(rule.match.value(field::kConjunctionId)))
      conjunctions_[id].waiting.push_back(&rule);
    for (const Action& action : rule.actions->list) {
      const auto* clause = action.as<action::Conjunction>();
      if (clause == nullptr) continue;
      Conjunction& conjunction = conjunctions_[clause->id];
      conjunction.clauses.push_back(&rule);
      Conjunction::Level& level = conjunction.levels[rule.priority];
      level = {level.present | uint64_t{1} << clause->clause, std::max(level.clauses, clause->clauses)};
    }
  }

  void check_conjunctions(TableId table) {
    for (auto& [id, conjunction] : std::exchange(conjunctions_, {})) {
      const std::optional<std::string> flaw = flaw_of(pipeline_, conjunction);
      if (!flaw) continue;
      std::vector<const Rule*> rules = std::move(conjunction.waiting);
      rules.insert(rules.end(), conjunction.clauses.begin(), conjunction.clauses.end());
      add(Cause::kIncompleteConjunction, id, std::move(rules),
          fmt::format("conjunction {} of table {} {}", id, table, *flaw));
    }
  }

  // Follows jumps from table 0. A table that is only looked up returns to its caller, wherever it jumps to itself.
  void check_jumps() {
    // An empty table then leaves the decision to the controller.
    if (pipeline_.miss == Miss::kController) return;
    std::map<TableId, std::vector<const Rule*>> lost;
    TableSet met = 1;
    for (std::vector<TableId> ahead{0}; !ahead.empty();) {
      const TableId from = ahead.back();
      ahead.pop_back();
      for (const auto& [to, rules] : jumps_[from]) {
        if (pipeline_.table(to).size() > 0 || pipeline_.graph().learned_in(to) != nullptr) {
          if (!met.test(to)) ahead.push_back(to);
          met.set(to);
          continue;
        }
        for (const Rule* rule : rules) {
          // Frames for a router's own address are sent to its table before it has any route.
          const bool is_for_one_station = rule->match.mask(field::kEthDst) == low_bits(48);
          if (!is_for_one_station && !(options_.is_never_taken && options_.is_never_taken(*rule)))
            lost[to].push_back(rule);
        }
      }
    }
    for (auto& [table, rules] : lost) {
      add(Cause::kEmptyTable, table, std::move(rules),
          fmt::format("table {} is empty, so the packets that are sent there get no further", table));
    }
  }

  const Pipeline& pipeline_;
  const MistakeOptions& options_;
  std::unordered_map<const Actions*, References> references_;
  std::map<Port, std::vector<const Rule*>> by_port_;
  std::map<GroupId, std::vector<const Rule*>> by_group_;
  std::map<TableId, std::map<TableId, std::vector<const Rule*>>> jumps_;  // from, then to
  std::map<uint32_t, Conjunction> conjunctions_;                          // of the table at hand
  std::vector<Mistake> found_;
};

}  // namespace

std::string_view name_of(Mistake::Cause cause) {
  static constexpr std::array<std::string_view, 5> kNames{"never-matches", "no-such-port", "incomplete-conjunction",
                                                          "empty-group", "empty-table"};
  return kNames[static_cast<size_t>(cause)];
}

std::vector<Mistake> find_loose_ends(const Pipeline& pipeline, const MistakeOptions& options) {
  return LooseEnds(pipeline, options).find();
}

std::optional<Mistake> find_buried(const Pipeline& pipeline, const Rule& rule) {
  Header corner;
  rule.match.write_to(corner);
  const Rule* top = nullptr;
  int floor = rule.priority + 1;
  pipeline.table(rule.table).matching(corner, floor, [&](const Rule* other) {
    // A rule that expires is meant to hide the others only for a while.
    if (!other->match.covers(rule.match) || other->actions->conjunctive || other->is_approximate() ||
        (top != nullptr && comes_before(top, other)) || other->expires()) {
      return;
    }
    top = other;
    floor = other->priority;
  });
  // With the same match it is an override, which is how a controller changes a rule that another of its parts owns.
  if (top == nullptr || (top->match == rule.match && !rule.is_approximate()) || top->actions->same_as(*rule.actions))
    return std::nullopt;
  return Mistake{.rules = {&rule},
                 .beaten_by = top,
                 .reason = name_rules({&top, 1}) + " is wider, comes first and acts otherwise"};
}

bool is_last_drop(const Pipeline& pipeline, const Rule& rule) {
  if (!rule.actions->list.empty()) return false;
  if (rule.priority == 0) return true;
  int floor = 0;
  // One rule is enough, and the raised floor ends the search.
  pipeline.table(rule.table)
      .overlapping(Cube(rule.match), floor, [&](const Rule* /*lower*/) { floor = UINT16_MAX; }, rule.priority - 1);
  return floor == 0;
}

}  // namespace flowproof
