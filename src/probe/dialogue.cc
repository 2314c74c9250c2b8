#include "probe/dialogue.h"

#include "model/validity.h"

namespace flowproof {
namespace {

// Nothing is known of what such an exit leaves behind.
bool meets_undefined_group(const Run& run) {
  return std::ranges::find(run.emissions, port::kNone, &Emission::port) != run.emissions.end();
}

}  // namespace

bool Dialogue::is_usable(const Vantage& vantage, const Datagram& packet) const {
  return can_inject(packet.header, vantage) && (vantage.tunnels || packet.header.is_zero(field::kTunnel)) &&
         obstacle_in(last().run, vantage) == Obstacle::kNone &&
         obstacle_in_absence(last_without().run, vantage) == Obstacle::kNone;
}

bool Dialogue::send(const Datagram& packet) {
  auto& [pipeline, vantages, rule, runs] = *setting_;
  vantage_.reset();
  ++runs;
  const bool is_lost =
      present_passage_ && (meets_undefined_group(last().run) || meets_undefined_group(last_without().run));
  if (is_lost || matches_any(without_protocol(), packet.header)) usable_ = 0;
  if (usable_ == 0) return false;

  SwitchState earlier = present_;
  packets_.push_back(packet);
  present_passage_ = std::make_shared<const Journey>(present_.send(pipeline, packet, {}, rule.table));
  absent_passage_.reset();
  const bool passed = last().passed(&rule);
  if (passed && !absent_) absent_ = earlier;
  if (absent_ && !passed && *absent_ == earlier) {
    absent_ = present_;
  } else if (absent_ && !last().run.doubt) {
    ++runs;
    const Rule* missing = &rule;
    absent_passage_ = std::make_shared<const Journey>(absent_->send(pipeline, packet, {.without = {&missing, 1}}));
  }

  uint64_t usable = 0;
  for (size_t i = 0; i < std::min<size_t>(vantages.size(), 64); ++i) {
    const Vantage& vantage = vantages[i];
    if ((usable_ >> i & 1) == 0 || !is_usable(vantage, packet)) continue;
    usable |= uint64_t{1} << i;
    if (vantage_ || !absent_passage_) continue;
    const Contrast seen = contrast(outcomes_of(last().run, vantage), outcomes_of(last_without().run, vantage), vantage);
    if (seen == Contrast::kDiffer) vantage_ = i;
  }
  usable_ = usable;
  return usable != 0;
}

bool Dialogue::send_all(std::span<const Datagram> packets) {
  return std::ranges::all_of(packets, [&](const Datagram& packet) { return send(packet); });
}

std::shared_ptr<const SequenceProbe> Dialogue::probe() const {
  if (!vantage_) return nullptr;
  return std::make_shared<const SequenceProbe>(SequenceProbe{.before = {packets_.begin(), packets_.end() - 1},
                                                             .probe = {.packet = packets_.back().header,
                                                                       .present = last().run,
                                                                       .absent = last_without().run,
                                                                       .vantage = *vantage_},
                                                             .quoted = packets_.back().quoted,
                                                             .quoted_present = last().quoted,
                                                             .quoted_absent = last_without().quoted});
}

}  // namespace flowproof
