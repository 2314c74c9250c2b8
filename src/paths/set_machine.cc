#include "paths/set_machine.h"

#include "paths/commitments.h"
#include "paths/expiry.h"
#include "paths/flock_call.h"
#include "paths/flock_output.h"

namespace flowproof::flocking {
namespace {

template <class... Kinds>
bool is_one_of(const Action& action) {
  return ((action.as<Kinds>() != nullptr) || ...);
}

void move_to(Flocks& flocks, Flocks more) {
  if (flocks.empty()) {
    flocks = std::move(more);
  } else {
    std::ranges::move(more, std::back_inserter(flocks));
  }
}

Flocks alone(Flock flock) {
  Flocks flocks;
  flocks.push_back(std::move(flock));
  return flocks;
}

}  // namespace

class SetMachine::Pass {
 public:
  Pass(SetMachine& machine, const Fabric::Node& node, SwitchModel& model, const Incoming& incoming,
       const SetHeader& input, const Options& options)
      : pool_(machine.pool_),
        lookup_(machine.lookup_),
        model_(model),
        pipeline_(*node.pipeline),
        entry_ports_(incoming.entry_ports),
        has_action_sets_(model.has_action_sets()),
        may_abridge_(options.may_abridge),
        tally_(node, input, !incoming.in_port, options.detail),
        outputs_(pipeline_, tally_),
        most_effort_(std::min(options.max_steps, SIZE_MAX / kEffortPerStep) * kEffortPerStep),
        steps_left_(options.max_steps) {}

  Crossing run(Flock flock) {
    run_call(Wanted::kDrops, [&](Call& call) { enter(alone(std::move(flock)), {call}, 0, true); });
    Crossing crossing = tally_.finish();
    crossing.is_abridged = is_abridged_;
    return crossing;
  }

 private:
  // Open vSwitch's, as in the machine.
  static constexpr int kMaxDepth = 64;
  static constexpr int kMaxLookups = 4096;
  // Ours.
  static constexpr int kMaxNesting = 400;
  static constexpr size_t kMostSubstitutions = 20'000;
  static constexpr size_t kEffortPerStep = 20;
  static constexpr size_t kManyParts = 64;
  static constexpr size_t kManyPairs = 30'000;

  template <class Begin>
  Flocks run_call(Wanted wanted, const Begin& begin) {
    Call call{.wanted = wanted};
    begin(call);
    while (!call.waiting.empty()) {
      auto next = call.waiting.extract(call.waiting.begin());
      look_up(std::move(next.mapped()), next.key(), call);
    }
    join_equal(call.done);
    return std::move(call.done);
  }
  // The position of a call that begins at this site.
  static Position inside(const Site& site) {
    Position position = site.position;
    position.forgets_exit = position.forgets_nat = false;
    return position;
  }

  void finish(Flocks flocks, const Site& site) {
    if (site.call.wanted == Wanted::kEverything) return move_to(site.call.done, std::move(flocks));
    for (Flock& flock : flocks) {
      if (flock.packet.action_set.empty()) {
        retire(std::move(flock), site);
      } else {
        for (Flock& part : run_action_set(std::move(flock), site)) retire(std::move(part), site);
      }
    }
  }
  void retire(Flock flock, const Site& site) {
    if (site.call.wanted == Wanted::kDrops) {
      if (!flock.past.sent) tally_.drop(flock);
      return;
    }
    flock.past.exited &= !site.position.forgets_exit;
    flock.packet = {.header = flock.packet.header.only({}),
                    .translated = flock.packet.translated && !site.position.forgets_nat};
    site.call.done.push_back(std::move(flock));
  }
  Flocks run_action_set(Flock flock, const Site& site) {
    const std::vector<const Action*> ordered = order_action_set(std::exchange(flock.packet.action_set, {}));
    if (ordered.empty()) return alone(std::move(flock));
    if (flock.past.exited) {
      tally_.give_up(flock, "exit with actions in the action set");
      return {};
    }
    return run_call(Wanted::kEverything,
                    [&](Call& call) { execute(ordered, alone(std::move(flock)), {call, inside(site)}); });
  }

  void overrun(const Flock& flock) {
    if (flock.past.recirculated) return tally_.give_up(flock, "a loop or too many labels after recirculation");
    tally_.take_back(flock);
    tally_.drop(flock);
  }
  // Gives them all up if the work has grown past its limits.
  bool can_afford(std::span<const Flock> flocks) {
    steps_left_ -= std::min(steps_left_, flocks.size());
    if (steps_left_ > 0 && nesting_ < kMaxNesting) return true;
    for (const Flock& flock : flocks)
      tally_.give_up(flock, steps_left_ > 0 ? "actions nested this deeply" : "this many kinds of packet in one switch");
    return false;
  }

  void enter(Flocks flocks, const Site& from, TableId table, bool honours_miss, Port as_port = port::kInPort) {
    Position position = from.position;
    const bool goes_back = position.in_rule && table <= position.table;
    position.lap += static_cast<int>(goes_back);
    position.depth += static_cast<int>(goes_back);
    position.table = table;
    position.in_rule = true;
    Flocks& waiting = from.call.waiting[{position, honours_miss, as_port}];
    for (Flock& flock : flocks) {
      if (from.position.depth >= kMaxDepth || ++flock.fewest_lookups > kMaxLookups) {
        overrun(flock);
      } else if (++flock.most_lookups > kMaxLookups) {
        tally_.give_up(flock, "what may be more than 4,096 lookups for one packet");
      } else {
        flock.past.by_last_rule = DropCause::kMiss;
        waiting.push_back(std::move(flock));
      }
    }
  }

  void look_up(Flocks flocks, const Entrance& entrance, Call& call) {
    join_equal(flocks);
    join_ports(flocks, entry_ports_);
    if (pool_.substitutions() > kMostSubstitutions) {
      pool_.forget_substitutions();
      lookup_.forget_sets();
    }
    std::vector<std::pair<const Rule*, Flocks>> lots;
    boost::unordered_flat_map<size_t, size_t> lot_by_actions;
    Flocks missed;
    const FlockLookup::Take take = [&](const Lookup& found, Flock&& part) {
      if (found.rule == nullptr) return missed.push_back(std::move(part));
      if (found.rule->is_approximate()) return tally_.give_up(part, found.rule->note->unsupported_field);
      if (found.rival != nullptr) return tally_.give_up(part, unknown_in({.doubt = {{Doubt::Kind::kAmbiguous}}}));
      const auto [lot, is_new] = lot_by_actions.try_emplace(found.rule->actions->hash, lots.size());
      if (is_new) lots.emplace_back(found.rule, Flocks());
      lots[lot->second].second.push_back(std::move(part));
    };
    for (auto next = flocks.begin(); next != flocks.end();) {
      const Flock& flock = *next++;
      if (flock.packets.empty()) continue;
      if (!can_afford({&flock, 1})) continue;
      SetHeader seen = flock.packet.header;
      if (entrance.as_port != port::kInPort) seen.write(term(field::kInPort, entrance.as_port));
      const size_t parts = lookup_.divide(model_, entrance.position.table, seen, flock, take);
      steps_left_ -= std::min(steps_left_, parts - 1);
      // As when an ARP responder has an answer for each guest, and each guest may ask.
      if (may_abridge_ && parts >= kManyParts)
        is_abridged_ |= join_frames({next, flocks.end()}, flock, kManyPairs / parts);
    }
    flocks = Flocks();

    const Site site{call, entrance.position};
    finish(entrance.honours_miss ? miss(std::move(missed)) : std::move(missed), site);
    for (auto& [rule, lot] : lots) {
      const DropCause cause = drop_cause({.steps = {{.rule = rule}}}, {});
      const unsigned countdowns = countdowns_in(rule);
      for (Flock& flock : lot) {
        flock.past.by_last_rule = cause;
        flock.past.countdowns = std::min<unsigned>(flock.past.countdowns + countdowns, UINT8_MAX);
      }
      execute(rule->actions->list, std::move(lot), site);
    }
  }

  Flocks miss(Flocks flocks) {
    if (pipeline_.miss != Miss::kController) return flocks;
    Flocks after;
    for (Flock& flock : flocks) {
      flock.packet.unlabelled ? tally_.give_up(flock, "a table miss after pop_mpls")
                              : outputs_.output(std::move(flock), port::kController, {selects_ > 0}, after);
    }
    return after;
  }

  static const Action& deref(const Action& action) { return action; }
  static const Action& deref(const Action* action) { return *action; }
  // The list is the last thing that its call does.
  template <class List>
  void execute(const List& actions, Flocks flocks, Site site) {
    using namespace action;
    // Changes to a header that nobody will see again need not run.
    size_t count = actions.size();
    while (site.call.wanted != Wanted::kEverything && !has_action_sets_ && count > 0 &&
           is_one_of<Write, Move, Pop, ClearConntrack>(deref(actions[count - 1]))) {
      --count;
    }
    Forecast forecast(most_effort_);
    ++nesting_;
    for (size_t i = 0; i < count && !flocks.empty(); ++i) {
      site.is_last = i + 1 == count;
      const size_t before = flocks.size();
      flocks = apply(deref(actions[i]), std::move(flocks), site);
      if (site.is_last) break;
      const auto exited = std::ranges::partition(flocks, [](const Flock& flock) { return !flock.past.exited; });
      finish({std::make_move_iterator(exited.begin()), std::make_move_iterator(exited.end())}, site);
      flocks.erase(exited.begin(), exited.end());
      if (deref(actions[i]).may_look_up() && forecast.is_too_long(i + 1, count - i - 1)) {
        for (const Flock& flock : std::exchange(flocks, {})) tally_.give_up(flock, "a flood through this many tables");
      }
      if (flocks.size() <= before) continue;
      join_equal(flocks);
      if (!can_afford(flocks)) flocks.clear();
    }
    finish(std::move(flocks), site);
    --nesting_;
  }

  // Each of these returns the flocks that go on to the next action.

  Flocks apply(const Action& action, Flocks flocks, const Site& site) {
    using namespace action;
    const auto* output = action.as<Output>();
    if (const auto* jump = action.as<GotoTable>()) return call_table(std::move(flocks), site, jump->table, true);
    if (output != nullptr && output->port == port::kTable) return call_table(std::move(flocks), site, 0, true);
    if (const auto* call = action.as<Resubmit>()) {
      const TableId table = call->table == kAllTables ? site.position.table : call->table;
      return call_table(std::move(flocks), site, table, false, call->in_port);
    }
    if (const auto* clone = action.as<Clone>()) return run_clone(*clone, std::move(flocks), site);
    if (const auto* group = action.as<ToGroup>()) return run_group(group->id, std::move(flocks), site);
    Flocks after;
    after.reserve(flocks.size());
    const TakeEffect take = [&](Flock& part, Effect& effect) {
      if (settle(part, effect, site)) after.push_back(std::move(part));
    };
    for (Flock& flock : flocks) {
      const Sending how = sending(flock, site);
      if (output != nullptr) {
        outputs_.output(std::move(flock), output->port, how, after);
      } else if (const auto* by_field = action.as<OutputToField>()) {
        outputs_.output_to_field(std::move(flock), by_field->field, how, after);
      } else if (is_one_of<Conntrack>(action)) {
        run_conntrack(action, std::move(flock), site, after);
      } else {
        run_action(pipeline_, action, std::move(flock), {site.position.in_clone, site.position.in_bucket}, take);
      }
    }
    return after;
  }
  Sending sending(const Flock& flock, const Site& site) const {
    return {.by_chance = selects_ > 0, .is_last = site.call.wanted == Wanted::kDrops && site.can_leave(flock)};
  }
  // Returns whether the flock goes on.
  bool settle(Flock& flock, const Effect& effect, const Site& site) {
    if (!effect.unknown.empty()) {
      tally_.give_up(flock, effect.unknown);
    } else if (effect.overran) {
      overrun(flock);
    } else {
      outputs_.note_sent(flock, effect, sending(flock, site));
      if (effect.goes_on) return true;
      finish(alone(std::move(flock)), site);
    }
    return false;
  }

  Flocks call_table(Flocks flocks, const Site& site, TableId table, bool honours_miss, Port as_port = port::kInPort) {
    if (site.is_last) {
      enter(std::move(flocks), site, table, honours_miss, as_port);
      return {};
    }
    return run_call(Wanted::kEverything,
                    [&](Call& call) { enter(std::move(flocks), {call, inside(site)}, table, honours_miss, as_port); });
  }

  Flocks run_clone(const action::Clone& clone, Flocks flocks, const Site& site) {
    if (!can_afford(flocks)) return {};
    Position position = inside(site);
    position.in_clone = true;
    position.forgets_nat = std::ranges::any_of(clone.actions, is_one_of<action::Conntrack>);
    Flocks after, leaving;
    for (Flock& flock : flocks) {
      if (site.can_leave(flock) && !flock.packet.translated) {
        leaving.push_back(std::move(flock));
        continue;
      }
      const Flock::Packet saved = flock.packet;
      const auto begin = [&](Call& call) { execute(clone.actions, alone(std::move(flock)), {call, position}); };
      for (Flock& part : run_call(Wanted::kPast, begin)) {
        const bool translated = std::exchange(part.packet, saved).translated;
        part.packet.translated |= translated;
        after.push_back(std::move(part));
      }
    }
    position.forgets_exit = site.position.forgets_exit;
    position.forgets_nat |= site.position.forgets_nat;
    execute(clone.actions, std::move(leaving), {site.call, position});
    return after;
  }

  void run_conntrack(const Action& action, Flock flock, const Site& site, Flocks& after) {
    using field::kCtZone;
    const auto& track = *action.as<action::Conntrack>();
    const bool zones_differ = track.zone_field && !flock.packet.header.constant(*track.zone_field);
    if (zones_differ && std::ranges::any_of(track.on_commit, reads_zone)) {
      for (auto& [value, part] : by_value(std::move(flock), *track.zone_field)) {
        part.packet.header.write(term(*track.zone_field, value));
        run_conntrack(action, std::move(part), site, after);
      }
      return;
    }
    SetHeader zone = flock.packet.header.only({});
    if (track.zone_field) {
      const unsigned width = std::min(kCtZone.width, track.zone_field->width);
      zone.copy(kCtZone.part(0, width), flock.packet.header, track.zone_field->part(0, width));
    } else {
      zone.write(term(kCtZone, track.zone));
    }
    const bool nat_is_seen = track.nat && site.call.wanted == Wanted::kPast && !site.position.forgets_nat;
    const bool can_leave = site.can_leave(flock) && !nat_is_seen;
    for (auto& lot : commitments_.divide(std::move(flock), zone)) {
      const Commitment* earlier = lot.second ? &*lot.second : nullptr;
      run_action(pipeline_, action, std::move(lot.first), {.earlier = earlier}, [&](Flock& part, Effect& effect) {
        if (!settle(part, effect, site)) return;
        if (effect.commitment) {
          effect.commitment->header.copy(kCtZone, zone, kCtZone);
          commitments_.add(part.packets, *effect.commitment, earlier != nullptr);
        }
        if (!effect.tracked) return after.push_back(std::move(part));
        effect.tracked->header.copy(kCtZone, zone, kCtZone);
        const Flock::Packet saved = std::exchange(part.packet, std::move(*effect.tracked));
        const Position anew{.lap = site.position.lap,
                            .table = site.position.table,
                            .in_rule = true,
                            .forgets_exit = true,
                            .forgets_nat = true};
        const auto begin = [&](Call& call) { enter(alone(std::move(part)), {call, anew}, *track.table, true); };
        if (can_leave) return begin(site.call);
        for (Flock& back : run_call(Wanted::kPast, begin)) after.emplace_back(std::move(back)).packet = saved;
      });
    }
  }
  static bool reads_zone(const Action& action) {
    const auto* move = action.as<action::Move>();
    return move != nullptr && move->from.word() == field::kCtZone.word();
  }

  Flocks run_group(GroupId id, Flocks flocks, const Site& site) {
    const Group* group = pipeline_.group(id);
    Flocks after;
    if (group == nullptr) {
      for (Flock& flock : flocks) outputs_.output_to_undefined_group(std::move(flock), {selects_ > 0}, after);
      return after;
    }
    if (site.position.depth >= kMaxDepth) {
      for (const Flock& flock : flocks) overrun(flock);
      return {};
    }
    if (!can_afford(flocks)) return {};
    const bool every = group->type == GroupType::kAll || group->type == GroupType::kIndirect;
    std::vector<const Bucket*> buckets;
    for (const Bucket& bucket : group->buckets) {
      if (every || pipeline_.is_live(*group, bucket)) buckets.push_back(&bucket);
    }
    if (group->type == GroupType::kFastFailover && !buckets.empty()) buckets.resize(1);
    if (group->type == GroupType::kSelect) {
      for (Flock& flock : std::exchange(flocks, {})) {
        recirculate(pipeline_, std::move(flock), {.in_bucket = site.position.in_bucket},
                    [&](Flock& part, Effect& effect) {
                      if (settle(part, effect, site)) flocks.push_back(std::move(part));
                    });
      }
      if (buckets.size() > 1) {
        for (Flock& flock : flocks) move_to(after, select_among(buckets, std::move(flock), site));
        return after;
      }
    }
    for (size_t i = 0; i < buckets.size(); ++i) {
      Site turn = site;
      turn.is_last &= i + 1 == buckets.size();
      flocks = run_bucket(*buckets[i], std::move(flocks), turn);
    }
    return flocks;
  }

  Flocks run_bucket(const Bucket& bucket, Flocks flocks, const Site& site) {
    std::vector<const Action*> written;
    for (const Action& action : bucket.actions->list) written.push_back(&action);
    const std::vector<const Action*> ordered = order_action_set(written);
    Position position = inside(site);
    ++position.depth;
    position.in_bucket = true;
    if (site.is_last && site.call.wanted != Wanted::kEverything && !has_action_sets_) {
      position.forgets_exit = true;
      position.forgets_nat = site.position.forgets_nat;
      execute(ordered, std::move(flocks), {site.call, position});
      return {};
    }
    Flocks after;
    for (Flock& flock : flocks) {
      const SetHeader header = flock.packet.header;
      const bool unlabelled = flock.packet.unlabelled;
      const auto begin = [&](Call& call) { execute(ordered, alone(std::move(flock)), {call, position}); };
      for (Flock& part : run_call(Wanted::kEverything, begin)) {
        part.packet.header = header;
        part.packet.unlabelled = unlabelled;
        part.past.exited = false;
        after.push_back(std::move(part));
      }
    }
    join_equal(after);
    return after;
  }

  // Every bucket runs. A packet is surely sent only if each of them sends it.
  Flocks select_among(std::span<const Bucket* const> buckets, Flock flock, Site site) {
    const Flock::Packet before = flock.packet;
    const bool was_sent = std::exchange(flock.past.sent, false);
    std::vector<HeaderSet> unsent, translated;
    Flocks flocks = alone(std::move(flock));
    site.is_last = false;
    ++selects_;
    for (const Bucket* bucket : buckets) {
      commitments_.begin_trial();
      for (Flock& part : run_bucket(*bucket, std::exchange(flocks, {}), site)) {
        if (part.packet.stack.size() != before.stack.size() || part.packet.action_set != before.action_set) {
          tally_.give_up(part, "a select group whose buckets affect what follows them");
          continue;
        }
        if (!std::exchange(part.past.sent, false)) unsent.push_back(part.packets);
        if (std::exchange(part.packet.translated, before.translated)) translated.push_back(part.packets);
        flocks.push_back(std::move(part));
      }
      commitments_.end_trial();
      join_equal(flocks);
    }
    --selects_;
    set_where(flocks, was_sent ? HeaderSet::all() : ~HeaderSet::joined(std::move(unsent)),
              [](Flock& part) { part.past.sent = true; });
    set_where(flocks, HeaderSet::joined(std::move(translated)), [](Flock& part) { part.packet.translated = true; });
    return flocks;
  }
  static void set_where(Flocks& flocks, const HeaderSet& packets, void (*change)(Flock&)) {
    for (Flock& flock : std::exchange(flocks, {})) {
      if (std::optional<Flock> part = flock.take(packets)) change(flocks.emplace_back(std::move(*part)));
      if (!flock.packets.empty()) flocks.push_back(std::move(flock));
    }
  }

  WordPool& pool_;
  FlockLookup& lookup_;
  SwitchModel& model_;
  const Pipeline& pipeline_;
  const HeaderSet& entry_ports_;
  const bool has_action_sets_;
  const bool may_abridge_;
  CrossingTally tally_;
  FlockOutput outputs_;
  Commitments commitments_;
  const uint64_t most_effort_;  // for one flood
  size_t steps_left_;
  int nesting_ = 0;
  int selects_ = 0;
  bool is_abridged_ = false;
};

Crossing SetMachine::run(const Fabric::Node& node, SwitchModel& model, const HeaderSet& packets,
                         const Incoming& incoming, const Options& options) {
  constexpr size_t kMostRemembered = 1 << 18;
  if (pool_.size() + lookup_.size() > kMostRemembered) *this = {};
  if (packets.empty()) return {};
  const SetHeader input(pool_, incoming.rewrite, incoming.in_port, incoming.entry_ports);
  Flock flock{.packets = packets, .packet = {.header = input}};
  flock.packet.header.write(term(field::kActionSetOutput, port::kUnset));
  return Pass(*this, node, model, incoming, input, options).run(std::move(flock));
}

}  // namespace flowproof::flocking
