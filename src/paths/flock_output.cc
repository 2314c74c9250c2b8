#include "paths/flock_output.h"

#include "model/machine.h"

namespace flowproof::flocking {
namespace {

HeaderSet coming_from(const SetHeader& header, Port port) { return header.where(term(field::kInPort, port)); }

void mark_sent(Flock& flock, bool by_chance) {
  flock.past.copied = flock.past.sent = true;
  if (by_chance) return;
  flock.past.turned_back = false;
  flock.past.countdowns = 0;
}

void keep_any(Flock flock, Flocks& flocks) {
  if (!flock.packets.empty()) flocks.push_back(std::move(flock));
}

}  // namespace

std::vector<std::pair<uint64_t, Flock>> by_value(Flock flock, Slice slice) {
  std::vector<std::pair<uint64_t, Flock>> parts;
  while (!flock.packets.empty()) {
    Header sample;
    flock.packets.adjust(sample);
    const uint64_t value = flock.packet.header.of_packet(sample, slice);
    const HeaderSet having = flock.packet.header.where(term(slice, value));
    parts.emplace_back(value, flock.take(having).value()).second.ports &= having.ports();
  }
  return parts;
}

bool FlockOutput::forwards(Port port) const {
  const auto found = pipeline_.ports.find(port);
  return found == pipeline_.ports.end() ? port == port::kLocal : found->second.forwards;
}

HeaderSet FlockOutput::naming_port(const SetHeader& header, Slice field) {
  Header bits;
  bits.fill(field, true);
  const auto [known, is_new] = naming_port_.try_emplace(key_for(header.hash(bits), field.offset, field.width));
  if (!is_new) return known->second;
  std::vector<Match> ports;
  for (const auto& [number, state] : pipeline_.ports) {
    if (number <= low_bits(field.width)) ports.push_back({term(field, number)});
  }
  return known->second = header.where(HeaderSet::any_of(ports), bits);
}

void FlockOutput::note_sent(Flock& flock, const Effect& effect, Sending how) {
  for (const auto& [port, header] : effect.sent) {
    tally_.leave(flock, port, header, how);
    mark_sent(flock, how.by_chance);
  }
}

void FlockOutput::emit(Flock flock, std::span<const Port> ports, bool skips_in_port, Sending how, Flocks& after) {
  // The machine is asked only what leaves, which is the same for any port.
  static const Action kAnyOutput{action::Output{.port = port::kController}};
  if (ports.size() > 1) tally_.note_copies();
  run_action(pipeline_, kAnyOutput, std::move(flock), {}, [&](Flock& part, Effect& effect) {
    if (!effect.unknown.empty()) return tally_.give_up(part, effect.unknown);
    for (const Port port : ports) {
      tally_.leave(part, port, effect.sent.at(0).second, how,
                   skips_in_port ? coming_from(part.packet.header, port) : HeaderSet());
    }
    mark_sent(part, how.by_chance);
    after.push_back(std::move(part));
  });
}

// To each of the ports but the one that the packet came in by. If there is only one, some may not be sent.
void FlockOutput::send(Flock flock, std::span<const Port> ports, Sending how, Flocks& after) {
  if (ports.empty()) return after.push_back(std::move(flock));
  const bool is_settled = flock.past.sent && !how.by_chance && !flock.packet.translated;
  if (ports.size() == 1 && !is_settled) {
    if (std::optional<Flock> staying = flock.take(coming_from(flock.packet.header, ports[0])))
      after.push_back(std::move(*staying));
  }
  if (!flock.packets.empty()) emit(std::move(flock), ports, true, how, after);
}

void FlockOutput::flood(Flock flock, bool everywhere, Sending how, Flocks& after) {
  std::vector<Port> ports;
  for (const auto& [number, state] : pipeline_.ports) {
    if (state.forwards && (everywhere || state.floods)) ports.push_back(number);
  }
  send(std::move(flock), ports, how, after);
}

void FlockOutput::normal(Flock flock, Sending how, Flocks& after) {
  using namespace field;
  const SetHeader header = flock.packet.header;
  const HeaderSet switched = naming_port(header, kInPort) - header.where(reserved_destinations());
  const HeaderSet flooded = (header.where(term(kEthDst.part(40, 1), 1)) & header.where(term(kVlanIsService, 0))) -
                            header.where(term(kVlanTci.part(0, 13), 0x1000));
  if (std::optional<Flock> part = flock.take(switched & flooded)) flood(std::move(*part), false, how, after);
  if (std::optional<Flock> part = flock.take(switched))
    emit(std::move(*part), std::array{port::kNormal}, false, how, after);
  keep_any(std::move(flock), after);
}

void FlockOutput::output(Flock flock, Port port, Sending how, Flocks& after) {
  switch (port) {
    case port::kNone: return after.push_back(std::move(flock));
    case port::kNormal: return normal(std::move(flock), how, after);
    case port::kFlood:
    case port::kAll: return flood(std::move(flock), port == port::kAll, how, after);
    case port::kController: return emit(std::move(flock), {&port, 1}, false, how, after);
    case port::kInPort: return output_to_in_port(std::move(flock), how, after);
    default: break;
  }
  const bool is_translated = flock.packet.translated;
  if (!flock.past.sent || how.by_chance || is_translated) {
    const HeaderSet own = coming_from(flock.packet.header, port);
    if (HeaderSet back = flock.packets & own; !back.empty()) {
      const bool is_all = back == flock.packets;
      after.push_back(flock.with(std::move(back)));
      after.back().past.turned_back = true;
      if (is_all) return;
      if (!how.is_last || is_translated || !forwards(port)) flock.packets -= own;
    }
  }
  forwards(port) ? emit(std::move(flock), {&port, 1}, true, how, after) : after.push_back(std::move(flock));
}

void FlockOutput::output_to_in_port(Flock flock, Sending how, Flocks& after) {
  const SetHeader header = flock.packet.header;
  if (std::optional<Flock> known =
          flock.take(naming_port(header, field::kInPort) | coming_from(header, port::kLocal))) {
    for (auto& [value, part] : by_value(std::move(*known), field::kInPort)) {
      const auto port = static_cast<Port>(value);
      forwards(port) ? emit(std::move(part), {&port, 1}, false, how, after) : after.push_back(std::move(part));
    }
  }
  keep_any(std::move(flock), after);
}

void FlockOutput::output_to_field(Flock flock, Slice field, Sending how, Flocks& after) {
  if (field.shift() + field.width > 64) return tally_.give_up(flock, "output to a field that spans two words");
  HeaderSet exits = naming_port(flock.packet.header, field);
  if (field.width >= 16) exits |= flock.packet.header.where(term(field, port::kInPort, ~uint64_t{7}));
  if (std::optional<Flock> leaving = flock.take(exits)) {
    for (auto& [value, part] : by_value(std::move(*leaving), field)) {
      value == port::kTable ? tally_.give_up(part, "output to TABLE by a field")
                            : output(std::move(part), static_cast<Port>(value), how, after);
    }
  }
  keep_any(std::move(flock), after);
}

}  // namespace flowproof::flocking
