#include "paths/flock_action.h"

#include "model/machine.h"

namespace flowproof::flocking {
namespace {

class FlockDomain {
 public:
  using Header = SetHeader;
  static constexpr bool kMergesPaths = false;

  // Null for a recirculation.
  static void run(const Pipeline& pipeline, const Action* action, Flock flock, const Surroundings& around,
                  const TakeEffect& take) {
    Flocks others;
    for (;;) {
      FlockDomain domain(flock, others);
      domain.step(pipeline, action, around);
      take(flock, domain.effect_);
      if (others.empty()) return;
      flock = std::move(others.back());
      others.pop_back();
    }
  }

  bool test(const Header& header, std::span<const Match> matches) { return keep(header.where(matches)); }
  bool test(const Header& header, const Term& bits) { return keep(header.where(bits)); }
  // Only a ct action gets here, for its zone.
  static uint64_t read(const Header& header, Slice slice) { return header.constant(slice).value_or(0); }
  static void decrement(Header& header, Slice slice) { header.decrement(slice); }
  static const Group* group(GroupId /*id*/) { throw std::logic_error("a group is no single action"); }
  static bool imagines() { return false; }
  static void imagine(Header& /*header*/, Slice /*slice*/) {}
  // And here. Its table is left to the caller.
  Lookup lookup(TableId /*table*/, const Header& /*header*/, bool /*more_lookups_follow*/) {
    effect_.tracked = packet_now();
    return {.abandoned = true};
  }

 private:
  FlockDomain(Flock& flock, Flocks& others) : flock_(flock), others_(others) {}

  bool keep(const HeaderSet& condition) {
    HeaderSet kept = flock_.packets & condition;
    if (kept.empty()) return false;
    if (kept != flock_.packets) others_.push_back(flock_.with(flock_.packets - condition));
    flock_.packets = std::move(kept);
    return true;
  }

  void step(const Pipeline& pipeline, const Action* action, const Surroundings& around) {
    const Flock::Packet& packet = flock_.packet;
    BasicRun<SetHeader> run;
    Machine<FlockDomain> machine(pipeline, *this, packet.header, run);
    machine_ = &machine;
    for (const auto& [header, slice] : packet.stack) machine.packet_.stack.push_back({header, slice});
    machine.packet_.action_set = packet.action_set;
    machine.packet_.vlan_written = packet.vlan_written;
    machine.packet_.unlabelled = packet.unlabelled;
    machine.packet_.translated = packet.translated;
    machine.packet_.recirculations = packet.recirculations;
    machine.recirculated_ = flock_.past.recirculated;
    machine.in_clone_ = around.in_clone;
    machine.in_bucket_ = around.in_bucket;
    const auto* track = action != nullptr ? action->as<action::Conntrack>() : nullptr;
    if (track != nullptr && around.earlier != nullptr) {
      const uint64_t zone = track->zone_field ? read(packet.header, *track->zone_field) : track->zone;
      run.commits.push_back({static_cast<uint16_t>(zone), around.earlier->translated, around.earlier->header});
    }
    const size_t commits = run.commits.size();

    effect_.goes_on = action == nullptr ? machine.recirculate_in_place()
                                        : std::visit([&](const auto& one) { return machine.apply(one); }, action->step);

    flock_.packet = packet_now();
    flock_.past.recirculated = machine.recirculated_;
    flock_.past.exited = machine.exited_;
    effect_.overran = machine.overran_;
    if (!effect_.tracked) effect_.unknown = unknown_in(run);
    for (const auto& emission : run.emissions) effect_.sent.emplace_back(emission.port, emission.header);
    if (run.commits.size() > commits) effect_.commitment = {run.commits.back().header, run.commits.back().translated};
    machine_ = nullptr;
  }

  Flock::Packet packet_now() const {
    const auto& now = machine_->packet_;
    Flock::Packet packet{.header = now.header,
                         .action_set = now.action_set,
                         .vlan_written = now.vlan_written,
                         .unlabelled = now.unlabelled,
                         .translated = now.translated,
                         .recirculations = static_cast<uint8_t>(now.recirculations)};
    // The rest of a stacked header would only keep flocks apart.
    for (const auto& [header, slice] : now.stack) packet.stack.emplace_back(header.only(slice), slice);
    return packet;
  }

  Flock& flock_;
  Flocks& others_;
  const Machine<FlockDomain>* machine_ = nullptr;
  Effect effect_;
};

}  // namespace

void run_action(const Pipeline& pipeline, const Action& action, Flock flock, const Surroundings& around,
                const TakeEffect& take) {
  FlockDomain::run(pipeline, &action, std::move(flock), around, take);
}

void recirculate(const Pipeline& pipeline, Flock flock, const Surroundings& around, const TakeEffect& take) {
  FlockDomain::run(pipeline, nullptr, std::move(flock), around, take);
}

}  // namespace flowproof::flocking
