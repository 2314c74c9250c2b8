#include "support/tables.h"

#include <fmt/core.h>

#include "openflow/text.h"

namespace flowproof::testing {

SharedRule rule_of(const std::string& text) { return std::make_shared<const Rule>(openflow::parse_flow(text).rule); }

void fill(Pipeline& pipeline, const std::vector<std::string>& commands) {
  for (Port port = 1; port <= kPorts; ++port) pipeline.ports[port] = {};
  for (const std::string& command : commands) apply(pipeline, openflow::parse_flow(command));
}

std::string random_match(Random& random) {
  std::string match = random.pick(std::array{"ip", "ip", "tcp", "udp"});
  for (const char* name : {"nw_src", "nw_dst"}) {
    const size_t mask = random.below(8);
    match += fmt::format(",{}=0.0.0.{}/0.0.0.{}", name, random.below(8) & mask, mask);
  }
  return match;
}

std::vector<std::string> random_flows(Random& random, size_t count, size_t tables) {
  std::vector<std::string> flows;
  for (size_t i = 0; i < count; ++i) {
    const size_t table = random.below(tables);
    std::string match = random_match(random);
    if (table > 0 && random.chance(0.3)) match += fmt::format(",reg0={}", random.below(2));
    std::string actions = random.chance(0.15) ? "drop" : fmt::format("output:{}", 1 + random.below(kPorts));
    if (table + 1 < tables && random.chance(0.7)) {
      actions = fmt::format(
          "{}resubmit(,{})",
          random.pick(std::array{"", "load:1->reg0[],", "load:1->nw_dst[1],", "output:1,", "move:nw_src[0]->reg0[0],"}),
          table + 1 + random.below(tables - table - 1));
    }
    flows.push_back(fmt::format("table={},priority={},{},actions={}", table, 1000 - i, match, actions));
  }
  return flows;
}

const std::vector<Header>& every_packet() {
  static const std::vector<Header> kPackets = [] {
    std::vector<Header> packets;
    for (Port in_port = 1; in_port <= kPorts; ++in_port) {
      for (const char* protocol : {"tcp", "udp", "icmp"}) {
        for (unsigned addresses = 0; addresses < 64; ++addresses) {
          rule_of(fmt::format("in_port={},{},nw_src=10.0.0.{},nw_dst=10.0.0.{},nw_ttl=64,actions=drop", in_port,
                              protocol, addresses / 8, addresses % 8))
              ->match.write_to(packets.emplace_back());
        }
      }
    }
    return packets;
  }();
  return kPackets;
}

Fate fate_in(const Pipeline& pipeline, const Header& packet, const Supposing& supposing) {
  return fates_of(interpret(pipeline, packet, supposing), Vantage()).at(0);
}

}  // namespace flowproof::testing
