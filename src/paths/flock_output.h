// The outputs that depend on the input port, for all input ports at once. They mean what they do in model/machine.h.
#pragma once

#include "paths/crossing.h"
#include "paths/flock_action.h"

namespace flowproof::flocking {

class FlockOutput {
 public:
  FlockOutput(const Pipeline& pipeline, CrossingTally& tally) : pipeline_(pipeline), tally_(tally) {}

  // Each of these adds to `after` the packets that the model can still follow.
  void output(Flock flock, Port port, Sending how, Flocks& after);
  void output_to_field(Flock flock, Slice field, Sending how, Flocks& after);
  void output_to_undefined_group(Flock flock, Sending how, Flocks& after) {
    emit(std::move(flock), std::array{port::kNone}, false, how, after);
  }
  // Notes what an action has sent.
  void note_sent(Flock& flock, const Effect& effect, Sending how);

 private:
  void emit(Flock flock, std::span<const Port> ports, bool skips_in_port, Sending how, Flocks& after);
  void send(Flock flock, std::span<const Port> ports, Sending how, Flocks& after);
  void output_to_in_port(Flock flock, Sending how, Flocks& after);
  void flood(Flock flock, bool everywhere, Sending how, Flocks& after);
  void normal(Flock flock, Sending how, Flocks& after);
  bool forwards(Port port) const;
  // The packets whose field holds a port of the switch.
  HeaderSet naming_port(const SetHeader& header, Slice field);

  const Pipeline& pipeline_;
  CrossingTally& tally_;
  boost::unordered_flat_map<uint64_t, HeaderSet> naming_port_;
};

// Divides a flock by the value of a slice that lies in one word.
std::vector<std::pair<uint64_t, Flock>> by_value(Flock flock, Slice slice);

}  // namespace flowproof::flocking
