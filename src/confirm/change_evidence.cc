#include "confirm/change_evidence.h"

namespace flowproof {
namespace {

constexpr size_t kMaxStates = 64;

// The states that one entry or group may be in: as before the first of these changes, or after any of them.
struct Uncertainty {
  const PendingChanges::History* history;
  std::vector<const Change*> changes;
};

// One state of the switch, as a difference from the pipeline.
class State {
 public:
  // `landed` changes of the entry have taken effect.
  void set(const Pipeline& pipeline, const Uncertainty& entry, size_t landed) {
    const Change& change = *entry.changes[landed == 0 ? 0 : landed - 1];
    if (change.is_group()) {
      if (const SharedGroup& group = landed == 0 ? change.group.before : change.group.after)
        groups_.push_back(group.get());
      return;
    }
    const Rule* current = pipeline.find(change.rule.entry());
    const Rule* version = (landed == 0 ? change.rule.before : change.rule.after).get();
    if (current == version) return;
    if (current != nullptr) without_.push_back(current);
    if (version != nullptr) with_.push_back(version);
  }
  Supposing supposing() const { return {without_, with_, groups_}; }

 private:
  std::vector<const Rule*> without_;
  std::vector<const Rule*> with_;
  std::vector<const Group*> groups_;
};

Uncertainty uncertainty_of(const PendingChanges::History* history, const Change& own) {
  Uncertainty entry{.history = history};
  std::ranges::copy_if(*history, std::back_inserter(entry.changes),
                       [&](const Change* one) { return one->pending || one == &own; });
  return entry;
}

class Weighing {
 public:
  Weighing(const Switch& at, const Change& change, const Header& packet, const Vantage& vantage)
      : at_(at),
        change_(change),
        packet_(packet),
        vantage_(vantage),
        entries_{uncertainty_of(at.pending.history_of(change), change)} {}

  std::optional<ChangeEvidence> weigh() {
    // Each pass may find that the packet meets more pending changes.
    for (size_t known = 0; known != entries_.size();) {
      known = entries_.size();
      size_t states = 1;
      for (size_t i = 0; i < known && states <= kMaxStates; ++i) states *= entries_[i].changes.size() + 1;
      if (states > kMaxStates) return std::nullopt;
      evidence_ = {};
      promised_.clear();
      for (size_t state = 0; state < states && known == entries_.size(); ++state) {
        if (!run_in(state, known)) return std::nullopt;
      }
    }
    const auto is_old = [&](const Fate& fate) { return is_among(fate, evidence_.before); };
    if (std::ranges::any_of(promised_, is_old)) return std::nullopt;
    std::erase_if(evidence_.after, is_old);
    return std::move(evidence_);
  }

 private:
  bool run_in(size_t number, size_t entries) {
    State state;
    bool has_landed = false;
    bool is_last = true;
    bool is_in_order = true;  // exactly the changes up to ours have landed
    for (size_t i = 0; i < entries; ++i) {
      const std::vector<const Change*>& changes = entries_[i].changes;
      const size_t landed = number % (changes.size() + 1);
      number /= changes.size() + 1;
      state.set(at_.pipeline, entries_[i], landed);
      const size_t due = std::ranges::count_if(changes, [&](const Change* one) { return one->id <= change_.id; });
      if (i == 0) has_landed = landed >= due;
      is_last &= landed == changes.size();
      is_in_order &= landed == due;
    }
    Run run;
    std::vector<Header> looked_up;
    interpret(at_.pipeline, packet_, state.supposing(), run, &looked_up);
    const auto shunned = [&](const Step& step) {
      const Rule* rule = step.rule;
      if (rule == nullptr || (!change_.is_group() && rule->same_entry(change_.rule.entry()))) return false;
      return rule->expires() || at_.faulty.contains(rule);
    };
    if (obstacle_in(run, vantage_) != Obstacle::kNone || std::ranges::any_of(run.steps, shunned)) return false;
    for (const PendingChanges::History* history : at_.pending.touching(run, looked_up)) {
      if (std::ranges::count(entries_, history, &Uncertainty::history) != 0) continue;
      if (Uncertainty entry = uncertainty_of(history, change_); !entry.changes.empty())
        entries_.push_back(std::move(entry));
    }
    for (Fate& fate : fates_of(run, vantage_)) {
      // We must not have to wait for later changes, nor miss our chance if they come first.
      if (is_last || is_in_order) promised_.push_back(fate);
      std::vector<Fate>& fates = has_landed ? evidence_.after : evidence_.before;
      if (!is_among(fate, fates)) fates.push_back(std::move(fate));
    }
    return true;
  }

  const Switch& at_;
  const Change& change_;
  const Header& packet_;
  const Vantage& vantage_;
  std::vector<Uncertainty> entries_;  // the change's own first
  ChangeEvidence evidence_;
  std::vector<Fate> promised_;
};

// The rules whose packets could show a change of a group, those that name it first.
std::vector<const Rule*> users_of(const Pipeline& pipeline, GroupId id) {
  constexpr size_t kTried = 8;
  std::vector<const Rule*> users;
  for (const auto& [table, classifier] : pipeline.tables()) {
    classifier.overlapping(Cube(), 0, [&](const Rule* rule) {
      if (rule->actions->footprint.uses_groups) users.push_back(rule);
    });
  }
  std::ranges::partition(users, [&](const Rule* rule) { return rule->actions->uses_group(id); });
  users.resize(std::min(users.size(), kTried));
  return users;
}

}  // namespace

std::vector<Fate> ChangeEvidence::all() const {
  std::vector<Fate> fates = before;
  fates.insert(fates.end(), after.begin(), after.end());
  return fates;
}

bool ChangeEvidence::needs_silence() const {
  return !std::ranges::all_of(after, [&](const Fate& fate) { return shows_by_arrival(fate); });
}

std::optional<ChangeEvidence> evidence_for(const Switch& at, const Change& change, const Header& packet,
                                           size_t vantage) {
  const std::vector<Vantage>& vantages = at.probes.prober().vantages();
  if (vantage >= vantages.size() || !can_inject(packet, vantages[vantage])) return std::nullopt;
  return Weighing(at, change, packet, vantages[vantage]).weigh();
}

ChangeSearch find_change_probe(const Switch& at, const Change& change, Random& random, bool may_solve) {
  const Uncertainty own{.changes = {&change}};
  State before;
  State after;
  before.set(at.pipeline, own, 0);
  after.set(at.pipeline, own, 1);
  const bool deletes = !change.is_group() && !change.rule.after;

  ChangeSearch search;
  const auto ask = [&](SharedRule rule) {
    const Question question{.rule = rule.get(),
                            .absent = (deletes ? after : before).supposing(),
                            .present = (deletes ? before : after).supposing(),
                            .shuns =
                                [&](const Rule* other) {
                                  return !other->same_entry(*rule) && (other->expires() || at.faulty.contains(other));
                                },
                            .accepts =
                                [&](const Probe& probe) {
                                  const bool serves = evidence_for(at, change, probe.packet, probe.vantage).has_value();
                                  search.blocked |= !serves;
                                  return serves;
                                }};
    const Prober& prober = at.probes.prober();
    std::optional<Probe> probe = prober.guess(question, random);
    if (!probe && may_solve && !search.blocked) probe = prober.decide(question, random.next()).probe;
    if (probe) search.probe = {probe->packet, probe->vantage, std::move(rule)};
  };
  if (!change.is_group()) {
    ask(deletes ? change.rule.before : change.rule.after);
    return search;
  }
  for (const Rule* user : users_of(at.pipeline, change.group.id())) {
    if (!search.probe && !user->expires()) ask(at.pipeline.share(user));
  }
  return search;
}

}  // namespace flowproof
