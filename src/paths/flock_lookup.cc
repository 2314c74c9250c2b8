#include "paths/flock_lookup.h"

#include <bit>

#include "model/interpreter.h"

namespace flowproof::flocking {

const HeaderSet& FlockLookup::ports_of(const HeaderSet& packets) {
  const auto [known, is_new] = ports_.try_emplace(packets.root());
  if (is_new) known->second = {packets, packets.ports()};
  return known->second.second;
}

// A sample finds each part that has any of the packets, where asking them all would take longer.
size_t FlockLookup::divide(SwitchModel& model, TableId table, const SetHeader& header, Flock flock, const Take& take) {
  const Pipeline& pipeline = model.pipeline();
  const Header& bits = pipeline.table(table).matched_bits();
  const uint64_t view = key_for(std::bit_cast<uintptr_t>(&model), table, header.hash(bits));
  if (const auto whole = wholes_.find(view); whole != wholes_.end()) {
    take(whole->second, std::move(flock));
    return 1;
  }

  const Partition& partition = model.partition(table);
  size_t parts = 0;
  for (; !flock.packets.empty(); ++parts) {
    Header input;
    flock.packets.adjust(input);
    const Header sample = header.of_packet(input, bits);
    const Lookup found = look_up(pipeline, table, sample);
    const HeaderSet packets = header.where(partition.part_of(sample, found), bits);
    if (packets.is_all()) wholes_[view] = found;
    std::optional<Flock> taken = flock.take(packets);
    if (!taken) throw std::logic_error("a packet is not in its own part of a table");
    taken->ports &= ports_of(packets);
    take(found, std::move(*taken));
  }
  return parts;
}

}  // namespace flowproof::flocking
