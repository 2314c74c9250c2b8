#include "model/first_packet.h"

#include <fmt/format.h>

#include "model/switch_state.h"

namespace flowproof {
namespace {

// Each outcome of a select group was run from the start. What it shares with the one before is left out.
void drop_repeated_steps(Run& run) {
  const auto same = [](const Step& a, const Step& b) { return a.table == b.table && a.rule == b.rule; };
  const auto all = std::exchange(run.steps, {});
  std::span<const Step> before;
  for (auto first = all.begin(); first != all.end();) {
    const auto last = std::find_if(first + 1, all.end(), [&](const Step& step) { return same(step, all[0]); });
    const std::span<const Step> outcome(&*first, last - first);
    const auto fresh = std::ranges::mismatch(outcome, before, same).in1;
    run.steps.insert(run.steps.end(), fresh, outcome.end());
    before = outcome;
    first = last;
  }
}

}  // namespace

Run interpret_opener(const Pipeline& pipeline, const Header& packet) {
  Run run = interpret(pipeline, packet);
  if (!run.doubt || !run.commits_any || run.doubt->kind == Doubt::Kind::kAmbiguous ||
      run.doubt->what == kOpensNoConnection) {
    return run;
  }
  Journey tracked = SwitchState().send(pipeline, {packet});
  // A real switch has learned more addresses than an empty one.
  if (tracked.run.doubt || !tracked.strangers.empty()) return run;
  if (pipeline.graph().is_entry_only(0)) drop_repeated_steps(tracked.run);
  return std::move(tracked.run);
}

std::string make_opener(Header& packet, const Match& given) {
  using namespace field;
  constexpr uint64_t kFirstPrivatePort = 49152;
  std::vector<std::string> filled;
  const auto fill_in = [&](Protocol protocol, Slice slice, uint64_t value, std::string text) {
    if (!matches_any(packets_of(protocol), packet) || given.mask(slice) != 0) return;
    packet.set(slice, value);
    filled.push_back(std::move(text));
  };
  if (packet.get(kIsFragment) != 0) return "";
  fill_in(Protocol::kAnyPorts, kSrcPort, kFirstPrivatePort, fmt::format("tp_src={}", kFirstPrivatePort));
  fill_in(Protocol::kAnyPorts, kDstPort, kFirstPrivatePort + 1, fmt::format("tp_dst={}", kFirstPrivatePort + 1));
  fill_in(Protocol::kTcp, kTcpFlags, ip::kSyn, "tcp_flags=syn");
  fill_in(Protocol::kIcmpv4, kIcmpType, ip::kEchoRequest, fmt::format("icmp_type={}", ip::kEchoRequest));
  fill_in(Protocol::kIcmpv6, kIcmpType, ip::kEchoRequestV6, fmt::format("icmp_type={}", ip::kEchoRequestV6));
  return fmt::format("{}", fmt::join(filled, ","));
}

}  // namespace flowproof
