#include "modelcheck/catalog.h"

#include <fmt/core.h>

namespace flowproof::check {

Id Queues::add(const std::vector<Id>& items) {
  if (items.empty()) return 0;
  const Id rest = add({items.begin() + 1, items.end()});
  const Id queue = contents_.add(items);
  if (queue == links_.size()) links_.push_back({.front = items.front(), .rest = rest});
  return queue;
}

std::string packet_name(const Scenario& scenario, uint16_t serial) {
  if (serial == 0) return "a packet from the controller";
  if (serial == 1) return "the answer to a packet from the controller";
  return fmt::format("{}{}#{}", serial % 2 == 1 ? "the answer to " : "", scenario.hosts[serial >> 9].name,
                     (serial >> 1) & 0xff);
}

Effect Draft::finish(Id next) {
  effect_.next = next;
  effect_.entry = catalog_.ledger_entries.add(entry);
  effect_.observations = catalog_.observations.add(observations_);
  return std::move(effect_);
}

}  // namespace flowproof::check
