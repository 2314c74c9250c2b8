// Where flocks are in a pipeline, and what waits for them.
#pragma once

#include "paths/diagram.h"
#include "paths/flock.h"

namespace flowproof::flocking {

// Where in a pipeline actions run.
struct Position {
  int lap = 0;  // jumps back so far: with the table, an order in which flocks that can meet do
  TableId table = 0;
  int depth = 0;
  bool in_rule = false;
  bool in_clone = false;
  bool in_bucket = false;
  // Of a clone, ct or bucket that was only a jump: what does not outlast it.
  bool forgets_exit = false;
  bool forgets_nat = false;

  auto operator<=>(const Position&) const = default;
};

struct Entrance {
  Position position;
  bool honours_miss = true;
  Port as_port = port::kInPort;

  auto operator<=>(const Entrance&) const = default;
};

// What is wanted of the packets once a call is over. Unless that is everything, their action sets run then.
enum class Wanted : uint8_t { kEverything, kPast, kDrops };

// Actions that something else waits for, and all that they lead to.
struct Call {
  Wanted wanted = Wanted::kEverything;
  std::map<Entrance, Flocks> waiting;
  Flocks done;
};

// Where an action runs, and what follows it.
struct Site {
  Call& call;
  Position position;
  bool is_last = true;  // of all that the call does, as far as anyone can tell

  // Whether the packet need not be put back as it was, so that a clone or ct is only a jump.
  bool can_leave(const Flock& flock) const {
    return is_last && call.wanted != Wanted::kEverything && flock.packet.action_set.empty();
  }
};

// Foresees that a flood, which runs the same tables for port after port, would take too long.
class Forecast {
 public:
  explicit Forecast(uint64_t limit) : limit_(limit) {}

  // After an action that has called a table.
  bool is_too_long(size_t actions_done, size_t actions_left) {
    constexpr size_t kEnoughToTell = 8;
    // The first call also pays for dividing the tables.
    if (calls_++ == 0) first_ = diagram::effort();
    return calls_ > kEnoughToTell && (diagram::effort() - first_) / actions_done * actions_left > limit_;
  }

 private:
  uint64_t limit_;
  uint64_t first_ = 0;
  size_t calls_ = 0;
};

}  // namespace flowproof::flocking
