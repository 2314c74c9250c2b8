// One step of one switch. Rules and actions mean what model/ says; this adds buffers, ports and the control channel.
#pragma once

#include "model/command.h"
#include "model/run.h"
#include "modelcheck/layout.h"

namespace flowproof::check {

class SwitchStep {
 public:
  // Every way that act(step) can go: a select group or two rules of equal priority leave the switch a choice.
  template <class Act>
  static Effects every_way(World& world, size_t node, Id state, const Act& act) {
    Effects effects;
    std::vector<Choice> choices;
    do {
      SwitchStep step(world, node, state, choices);
      act(step);
      effects.push_back(step.finish());
      while (!choices.empty() && ++choices.back().taken == choices.back().among) choices.pop_back();
    } while (!choices.empty());
    return effects;
  }

  // All throw Error for what the model lacks.
  void receive(Port port, Id packet);
  void obey(const Letter& letter);
  void expire(Id entry);
  void expire_hard_timeouts();
  // A host comes (or -1: a host leaves, or the link fails).
  void replug(Port port, int host);

 private:
  struct Choice {
    size_t taken = 0;
    size_t among = 0;
  };
  enum Removal : uint8_t { kIdleTimeout, kHardTimeout, kDeleted, kGroupDeleted };

  SwitchStep(World& world, size_t node, Id state, std::vector<Choice>& choices);
  Effect finish();
  size_t choose(size_t among);
  const std::string& name() const { return world_.scenario.topology.switches[node_]; }
  PortSetting* find_port(Port number);
  Pipeline pipeline(bool with_rules = true) const;
  void observe(Observation::Kind kind, Port port, Id packet, Id subject = 0, std::string detail = {});
  void raise(Event event, Id packet = 0);

  // In switch_packets.cc.
  bool stop_loop(const Packet& packet, Port port, bool is_endless);
  void look_up(const Packet& packet, Port in_port);
  void run_actions(const Packet& packet, Port in_port, const Actions& actions);
  Run run_through(const Pipeline& pipeline, const Packet& packet, Port in_port);
  void emit_all(const Run& run, const Packet& packet, Port in_port, bool by_rules);
  void send(Packet packet, Port port);
  void send_to_controller(Packet packet, Event event, uint16_t max_length);

  // In switch_commands.cc.
  void refuse(const Bytes& message, std::string error);
  void change_tables(const Bytes& message);
  std::string objection_to(const Pipeline& before, const Command& command, uint16_t flags) const;
  void record(const Delta& delta, const Command& command, const Bytes& message, uint16_t flags);
  void remove(Id entry, std::optional<Removal> reason);
  std::optional<SwitchState::Buffered> take_buffer(const Bytes& message, uint32_t id);
  void packet_out(const Bytes& message, Id packet);
  void modify_port(const Bytes& message);
  void reply(const Bytes& message);

  World& world_;
  Catalog& catalog_;
  uint32_t node_;
  SwitchState state_;
  Tables tables_;
  Draft draft_;
  std::vector<Choice>& choices_;
  size_t chosen_ = 0;
  uint8_t round_ = 0;
};

// The state of a switch that has just been turned on.
Id initial_switch(World& world, size_t node);

}  // namespace flowproof::check
