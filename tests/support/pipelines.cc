#include "support/pipelines.h"

#include <fmt/core.h>

#include "model/validity.h"
#include "openflow/text.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

constexpr size_t kTables = 5;

std::string random_change(Random& random) {
  const size_t small = random.below(2);
  switch (random.below(11)) {
    case 0: return fmt::format("load:{}->reg0[{}]", small, random.below(2));
    case 1: return fmt::format("load:{}->OXM_OF_METADATA[]", small);
    case 2: return fmt::format("load:{}->nw_dst[1]", small);
    case 3: return "move:nw_src[0..1]->reg0[0..1]";
    case 4: return "move:reg0[0]->nw_dst[0]";
    case 5: return "push:nw_src,push:nw_dst,pop:nw_src,pop:nw_dst";
    case 6: return "dec_ttl";
    case 7: return fmt::format("mod_vlan_vid:{}", 1 + small);
    case 8: return "strip_vlan";
    case 9: return fmt::format("load:{}->reg1[]", 1 + random.below(kPorts));
    default: return fmt::format("load:{}->in_port[]", random.below(kPorts));
  }
}

std::string random_exit(Random& random, bool has_state) {
  switch (random.below(has_state ? 10 : 9)) {
    case 0: return "in_port";
    case 1: return "output:reg1[0..15]";
    case 2: return "flood";
    case 3: return "controller";
    case 4: return fmt::format("group:{}", 1 + random.below(2));
    case 9: return "normal";
    default: return fmt::format("output:{}", 1 + random.below(kPorts));
  }
}

std::string random_call(Random& random, size_t table, bool has_state) {
  const size_t later = table + 1 + random.below(std::min<size_t>(2, kTables - table - 1));
  switch (random.below(has_state ? 12 : 8)) {
    case 0: return fmt::format("clone({},resubmit(,{}))", random_change(random), later);
    case 1: return fmt::format("push:reg0,resubmit(,{}),pop:reg0", later);
    case 2: return fmt::format("resubmit({},{})", 1 + random.below(kPorts), later);
    case 8: return fmt::format("ct(commit,zone=1,exec(load:{}->ct_mark[0])),resubmit(,{})", random.below(2), later);
    case 9: return fmt::format("ct(commit,zone=2,table={},nat(dst=10.0.0.{}))", later, random.below(4));
    case 10:
    case 11: return fmt::format("ct(zone=1,table={})", later);
    default: return fmt::format("resubmit(,{})", later);
  }
}

std::string random_pipeline_match(Random& random, size_t table, bool has_state) {
  std::string match = random.pick(std::array{"ip", "ip", "ip", "tcp", "udp"});
  const auto sometimes = [&](double often, const std::string& text) {
    match += random.chance(often) ? "," + text : "";
  };
  for (const char* name : {"nw_src", "nw_dst"}) {
    const size_t mask = 1 + random.below(3);
    sometimes(0.4, fmt::format("{}=0.0.0.{}/0.0.0.{}", name, random.below(4) & mask, mask));
  }
  sometimes(0.15, fmt::format("in_port={}", 1 + random.below(kPorts)));
  sometimes(0.08, fmt::format("nw_ttl={}", 1 + random.below(2)));
  sometimes(0.08, random.pick(std::array{"vlan_tci=0/0x1000", "dl_vlan=1"}));
  if (table == 0) return match;
  sometimes(0.25, fmt::format("reg0={}/1", random.below(2)));
  sometimes(0.2, fmt::format("metadata={}", random.below(2)));
  sometimes(has_state ? 0.3 : 0,
            random.pick(std::array{"ct_state=+new+trk", "ct_state=+est+trk", "ct_state=-trk", "ct_mark=1"}));
  return match;
}

}  // namespace

std::string random_pipeline_flow(Random& random, bool has_state) {
  const size_t table = random.below(kTables);
  const std::string match = random_pipeline_match(random, table, has_state);
  const size_t conjunction = 1 + random.below(2);
  if (table == 1 && random.chance(0.5)) {
    return fmt::format("table=1,priority={},{},actions=conjunction({},{}/2)", 300 * conjunction, match, conjunction,
                       1 + random.below(2));
  }
  std::string actions;
  for (size_t count = random.below(4); count > 0; --count) {
    const bool calls = table + 1 < kTables && random.chance(0.7);
    if (random.chance(0.5)) actions += random_change(random) + ",";
    actions += (calls ? random_call(random, table, has_state) : random_exit(random, has_state)) + ",";
    if (random.chance(0.5)) break;
  }
  if (table == 2 && random.chance(0.15)) actions += fmt::format("write_actions(output:{}),", 1 + random.below(kPorts));
  if (table == 1 && random.chance(0.4)) {
    return fmt::format("table=1,priority={},conj_id={},{},actions={}", 300 * conjunction, conjunction, match, actions);
  }
  return fmt::format("table={},priority={},{},actions={}", table, random.below(1000), match, actions);
}

void fill_at_random(Pipeline& pipeline, Random& random, size_t rules, bool has_state) {
  std::vector<std::string> flows{"priority=0,ip,actions=resubmit(,1)"};
  for (size_t i = 0; i < rules; ++i) flows.push_back(random_pipeline_flow(random, has_state));
  fill(pipeline, flows);
  for (const char* group : {"group_id=1,type=all,bucket=output:1,bucket=mod_nw_dst:10.0.0.1,output:2",
                            "group_id=2,type=ff,bucket=watch_port:9,output:4,bucket=watch_port:3,output:3"}) {
    pipeline.set_group(std::make_shared<const Group>(openflow::parse_group(group)));
  }
}

Header random_pipeline_packet(Random& random) {
  using namespace field;
  Header packet;
  packet.set(kInPort, 1 + random.below(kPorts));
  packet.set(kEthDst, random.pick(std::array<uint64_t, 2>{0x020000000001, low_bits(48)}));
  packet.set(kEthType, eth::kIpv4);
  packet.set(kVlanTci, random.pick(std::array{0, 0, 0x1001, 0x1002}));
  packet.set(kIpProto, random.pick(std::array<uint8_t, 3>{ip::kTcp, ip::kUdp, 47}));
  packet.set(kIpTtl, random.pick(std::array{1, 2, 3, 64, 64}));
  for (const Slice address : {kIpSrc, kIpDst}) packet.set(address, 0x0a000000 + random.below(4));
  for (const Slice port : {kSrcPort, kDstPort}) packet.set(port, 1000);
  packet.set(kTcpFlags, ip::kSyn);
  make_valid(packet);
  return packet;
}

std::vector<std::string> logical_switch_flows(unsigned number) {
  std::vector<std::string> flows;
  for (const char* rest :
       {"table=1,priority=0,actions=drop", "table=3,priority=9,ip,actions=ct(table=4,zone=reg13[0..15])",
        "table=3,priority=0,actions=resubmit(,4)", "table=4,priority=1,ip,actions=drop",
        "table=4,priority=0,actions=resubmit(,5)", "table=4,priority=9,ct_state=+est+trk,actions=resubmit(,5)",
        "table=4,priority=5,conj_id=1,ip,actions=ct(commit,zone=reg13[0..15]),resubmit(,5)"}) {
    flows.push_back(fmt::format("metadata={},{}", number, rest));
  }
  return flows;
}

std::vector<std::string> logical_port_flows(unsigned switch_number, Port port) {
  const std::string mac = fmt::format("02:00:00:00:{:02x}:{:02x}", port >> 8, port & 0xff);
  const std::string address = fmt::format("10.0.{}.{}", port >> 8, port & 0xff);
  const std::string in = fmt::format("priority=5,metadata={}", switch_number);
  return {fmt::format("in_port={0},actions=load:{1}->OXM_OF_METADATA[],load:{0}->reg14[],resubmit(,1)", port,
                      switch_number),
          fmt::format("table=1,{},reg14={},dl_src={},ip,nw_src={},actions=resubmit(,2)", in, port, mac, address),
          fmt::format("table=1,{},reg14={},dl_src={},arp,actions=resubmit(,2)", in, port, mac),
          fmt::format("table=2,{0},dl_dst={1},actions=load:{2}->reg15[],load:{2}->reg13[],resubmit(,3)", in, mac, port),
          fmt::format("table=4,{},ip,nw_src={},actions=conjunction(1,1/2)", in, address),
          fmt::format("table=4,{},ip,reg15={},actions=conjunction(1,2/2)", in, port),
          fmt::format("table=5,{0},reg15={1},actions=output:{1}", in, port)};
}

std::string flood_flow(unsigned switch_number, std::span<const Port> ports) {
  std::string flow = fmt::format("table=2,priority=9,metadata={},dl_dst=ff:ff:ff:ff:ff:ff,actions=", switch_number);
  for (const Port port : ports) flow += fmt::format("load:{0}->reg15[],load:{0}->reg13[],resubmit(,3),", port);
  return flow;
}

}  // namespace flowproof::testing
