// The path table on pipelines of many tables and ports, against the tracer.
#include <fmt/format.h>
#include <gtest/gtest.h>

#include "inspect/saved_network.h"
#include "paths/path_table.h"
#include "paths/trace.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

struct Bridge {
  Pipeline pipeline;
  Fabric fabric;

  Bridge(size_t ports, const std::vector<std::string>& flows, const std::vector<std::string>& groups = {}) {
    for (size_t port = 1; port <= ports; ++port) pipeline.ports[port] = {};
    for (const std::string& group : groups)
      pipeline.set_group(std::make_shared<const Group>(openflow::parse_group(group)));
    fill(pipeline, flows);
    fabric = make_fabric(parse_topology({"links", "s\n"}), std::array<const Pipeline*, 1>{&pipeline});
  }
};

std::string fate_text(Port port, const Ending& ending, bool by_chance, const Header& packet) {
  if (ending.end != End::kDelivered) return describe(ending);
  return fmt::format("{} {} {}", port, by_chance, openflow::header_text(across_link(packet, 0)));
}

std::vector<Path> paths_of(const PathTable& table) {
  std::vector<Path> paths;
  table.for_each_path([&](const Path& path) { paths.push_back(path); });
  return paths;
}

std::set<std::string> listed_fates(const std::vector<Path>& paths, const Header& packet) {
  std::set<std::string> fates;
  for (const Path& path : paths) {
    if (!path.headers.contains(packet)) continue;
    const Header sent = TracedHeader(packet, path.rewrite).value();
    fates.insert(fate_text(path.hops[0].out_port, path.ending, path.by_chance, sent));
  }
  return fates;
}

std::set<std::string> traced_fates(const Fabric& fabric, const Header& packet) {
  std::set<std::string> fates;
  for (const Trace::Way& way : trace(fabric, 0, packet).ways)
    fates.insert(fate_text(way.hops[0].out_port, way.ending, way.by_chance, way.packet));
  return fates;
}

// How many paths end in each way, counted once for each entry port.
std::map<std::string, size_t> counts_of(const PathTable& table) {
  std::map<std::string, size_t> counts;
  table.for_each_path_by_ports(
      [&](const Path& path, const std::vector<Port>& ports) { counts[describe(path.ending)] += ports.size(); });
  return counts;
}

class RandomPipeline {
 public:
  static constexpr size_t kManyPorts = 20;
  static constexpr size_t kTables = 6;

  explicit RandomPipeline(uint64_t seed) : random_(seed), has_action_sets_(random_.chance(0.25)) {}

  std::vector<std::string> flows() {
    std::vector<std::string> flows;
    const bool port_in_metadata = random_.chance(0.3);
    for (size_t port = 1; port < kManyPorts; ++port) {
      flows.push_back(fmt::format("in_port={},actions=load:{}->reg1,load:{}->reg2,load:{}->metadata,resubmit(,1)", port,
                                  port, random_.below(3), port_in_metadata ? port : random_.below(2)));
    }
    for (size_t table = 1; table < kTables; ++table) {
      if (random_.chance(0.8)) flows.push_back(fmt::format("table={},priority=0,ip,actions={}", table, ending(table)));
      for (int i = 0; i < 4; ++i) flows.push_back(rule(table));
    }
    return flows;
  }

  std::vector<std::string> groups() {
    std::vector<std::string> groups;
    for (const int id : {1, 2}) {
      groups.push_back(fmt::format("group_id={},type={}", id, random_.chance(0.6) ? "select" : "all"));
      for (size_t buckets = 1 + random_.below(3); buckets > 0; --buckets) {
        groups.back() +=
            ",bucket=actions=" +
            random_.pick(std::array{fmt::format("output:{}", port()), fmt::format("mod_nw_tos:4,output:{}", port()),
                                    fmt::format("load:1->reg0,resubmit(,{})", kTables - 1),
                                    fmt::format("ct(commit,table={},zone=1,nat(dst=10.0.0.3))", kTables - 1),
                                    std::string(id == 1 ? "group:2" : "drop")});
      }
    }
    return groups;
  }

  std::string rule(size_t table) {
    const size_t priority = 1 + random_.below(30);
    if (random_.chance(0.15)) {
      return fmt::format("table={},priority=20,{},actions=conjunction(1,{}/2)", table, match(), 1 + random_.below(2));
    }
    std::string actions;
    for (size_t count = random_.below(4); count > 0; --count) actions += action(table) + ",";
    actions += ending(table);
    if (random_.chance(0.1)) actions += ",pop:reg0";
    if (has_action_sets_ && random_.chance(0.3))
      actions += fmt::format(",write_actions({}{})", random_.chance(0.5) ? "output:" : "group:", 1 + random_.below(2));
    return fmt::format("table={},priority={},{},actions={}", table, priority,
                       random_.chance(0.1) ? "ip,conj_id=1" : match(), random_.chance(0.05) ? "drop" : actions);
  }

  Header packet() {
    Header packet = random_.pick(every_packet());
    packet.set(field::kInPort, random_.chance(0.5) ? port() : 1 + random_.below(kManyPorts));
    packet.set(field::kEthDst, random_.pick(std::array<uint64_t, 3>{2, 0xffffffffffff, 0x0180c2000000}));
    if (random_.chance(0.1)) packet.set(field::kIpTtl, random_.below(3));
    if (random_.chance(0.1)) packet.set(field::kVlanTci, 0x1005);
    if (random_.chance(0.1)) return packet;
    const bool is_icmp = packet.get(field::kIpProto) == ip::kIcmp;
    packet.set(field::kSrcPort, ip::kEchoRequest);
    packet.set(field::kDstPort, is_icmp ? 0 : 80);
    if (packet.get(field::kIpProto) == ip::kTcp) packet.set(field::kTcpFlags, ip::kSyn);
    return packet;
  }

 private:
  size_t port() { return 1 + random_.below(kPorts); }
  size_t later(size_t table) { return random_.chance(0.7) ? table + 1 : table + 1 + random_.below(kTables - table); }

  std::string match() {
    const std::array<std::string, 10> also{"",           fmt::format(",reg1={}", port()),
                                           ",reg0=1",    fmt::format(",in_port={}", port()),
                                           ",reg2=1",    ",metadata=1",
                                           ",ct_mark=1", ",ct_state=+trk",
                                           ",ct_zone=2", ",dl_vlan=5"};
    return (random_.chance(0.5) ? "ip" : random_match(random_)) + random_.pick(also);
  }

  std::string zone() { return random_.pick(std::array{"zone=1", "zone=2", "zone=reg1[0..15]", "zone=reg2[0..15]"}); }

  std::string action(size_t table) {
    const std::array<std::string, 24> actions{"load:1->reg0",
                                              "dec_ttl",
                                              "load:1->nw_dst[1]",
                                              "move:nw_src[0]->reg0[0]",
                                              "move:reg1[0..1]->nw_src[0..1]",
                                              "move:nw_dst[0..2]->reg1[0..2]",
                                              "mod_vlan_vid:5",
                                              "strip_vlan",
                                              "push:reg2",
                                              "pop:reg0",
                                              "load:0->in_port",
                                              "ct_clear",
                                              "controller",
                                              "ct(commit," + zone() + ",exec(load:1->ct_mark))",
                                              "ct(commit," + zone() + ",exec(load:0->ct_mark))",
                                              "ct(commit," + zone() + ",exec(move:ct_zone[0]->ct_mark[0]))",
                                              fmt::format("output:{}", port()),
                                              fmt::format("resubmit({},{})", port(), later(table)),
                                              ending(table),
                                              ending(table),
                                              ending(table),
                                              ending(table),
                                              ending(table),
                                              ending(table)};
    return random_.pick(actions);
  }

  std::string ending(size_t table) {
    if (table + 1 == kTables || random_.chance(0.25)) {
      const std::array<std::string, 12> ends{fmt::format("output:{}", port()),
                                             fmt::format("output:{}", port()),
                                             "output:reg1",
                                             "output:reg2",
                                             "output:99",
                                             "in_port",
                                             "flood",
                                             "NORMAL",
                                             "exit",
                                             "controller(pause)",
                                             "note:00",
                                             table + 1 == kTables ? "output:1" : "group:3"};
      return random_.pick(ends);
    }
    const size_t next = later(table);
    const std::array<std::string, 8> ends{fmt::format("resubmit(,{})", next),
                                          fmt::format("resubmit(,{})", next),
                                          fmt::format("resubmit(,{})", next),
                                          fmt::format("clone(load:1->nw_src[2],resubmit(,{}))", next),
                                          fmt::format("ct(table={},{})", next, zone()),
                                          fmt::format("ct(table={},{})", next, zone()),
                                          fmt::format("ct(commit,table={},{},nat(src=10.0.0.1))", next, zone()),
                                          fmt::format("group:{}", 1 + random_.below(2))};
    return random_.pick(ends);
  }

  Random random_;
  bool has_action_sets_;
};

TEST(PathsInPipelines, AgreeWithTheTracerOnRandomOnes) {
  std::map<std::string, size_t> seen;
  for (uint64_t seed = 1; seed <= 60; ++seed) {
    SCOPED_TRACE(seed);
    RandomPipeline random(seed);
    const std::vector<std::string> flows = random.flows();
    const std::vector<std::string> groups = random.groups();
    Bridge bridge(RandomPipeline::kManyPorts, flows, groups);
    bridge.pipeline.miss = seed % 4 == 0 ? Miss::kController : Miss::kDrop;
    PathTable table(bridge.fabric);
    ASSERT_EQ(counts_of(PathTable(bridge.fabric, {.detail = PathDetail::kFindings})), counts_of(table));
    for (int round = 0; round < 2; ++round) {
      const std::vector<Path> paths = paths_of(table);
      std::map<std::string, size_t> counts;
      for (const Path& path : paths) counts[describe(path.ending)] += table.entry_ports(path).size();
      ASSERT_EQ(counts_of(table), counts);
      for (const auto& [ending, count] : counts) ++seen[ending];
      for (int i = 0; i < 100; ++i) {
        const Header packet = random.packet();
        ASSERT_EQ(listed_fates(paths, packet), traced_fates(bridge.fabric, packet))
            << openflow::header_text(packet)
            << fmt::format("\n{}\n{}", fmt::join(flows, "\n"), fmt::join(groups, "\n"));
      }
      table.note(0, apply(bridge.pipeline, openflow::parse_flow(random.rule(1 + (seed % 5)))));
      table.refresh();
    }
  }
  EXPECT_GE(seen.size(), 12);
}

// Each guest must use its own address, and is tracked in a zone of its own. A broadcast passes each one's filter.
std::vector<std::string> guarded_guests(size_t guests) {
  std::vector<std::string> flows{"table=3,priority=0,actions=resubmit(,4)",
                                 "table=4,priority=0,ip,actions=ct(table=5,zone=reg2[0..15])"};
  std::string everyone;
  for (size_t port = 1; port <= guests; ++port) {
    const std::string to_port = fmt::format("load:{}->reg2,resubmit(,3)", port);
    everyone += "," + to_port;
    flows.insert(flows.end(),
                 {fmt::format("in_port={0},actions=load:{0}->reg1,resubmit(,1)", port),
                  fmt::format("table=1,reg1={0},ip,nw_src=0.0.0.{0},actions=ct(table=2,zone=reg1[0..15])", port),
                  fmt::format("table=2,ip,nw_dst=0.0.0.{},actions={}", port, to_port),
                  fmt::format("table=3,reg1={0},reg2={0},actions=drop", port),
                  fmt::format("table=5,reg2={0},udp,tp_src={0},actions=drop", port),
                  fmt::format("table=5,priority=1,ip,reg2={0},actions=ct(commit,zone=reg2[0..15]),output:{0}", port)});
  }
  flows.push_back("table=2,ip,nw_dst=255.255.255.255,actions=" + everyone.substr(1));
  return flows;
}

TEST(PathsInPipelines, TakeStepsByTheRulesAndNotByPairsOfPorts) {
  constexpr size_t kGuests = 250;
  const Bridge bridge(kGuests, guarded_guests(kGuests));
  const PathTable table(bridge.fabric, {.max_steps_per_rule = 8});
  const std::map<std::string, size_t> expected{
      {"", kGuests * (kGuests - 1)},
      {"a rule drops it", kGuests},
      {"no rule matches", kGuests},
      {"the model cannot follow a packet that does not open a connection", kGuests}};
  EXPECT_EQ(counts_of(table), expected);
  const Header broadcast = parse_packet("in_port=7,udp,nw_src=0.0.0.7,nw_dst=255.255.255.255,tp_src=9,tp_dst=1");
  EXPECT_EQ(listed_fates(paths_of(table), broadcast), traced_fates(bridge.fabric, broadcast));
  EXPECT_EQ(traced_fates(bridge.fabric, broadcast).size(), kGuests - 2);
}

TEST(PathsInPipelines, GiveUpAFloodThatWouldTakeTooLongAndNothingElse) {
  constexpr size_t kGuests = 250;
  const Bridge bridge(kGuests, guarded_guests(kGuests));
  const auto counts = counts_of(PathTable(bridge.fabric, {.max_steps_per_rule = 1}));
  EXPECT_EQ(counts.at("the model cannot follow a flood through this many tables"), kGuests);
  EXPECT_EQ(counts.at(""), kGuests * (kGuests - 1));
}

TEST(PathsInPipelines, DoNotMultiplyWithTheTables) {
  constexpr size_t kTables = 48;
  std::vector<std::string> flows{fmt::format("table={},actions=output:1", kTables)};
  for (size_t table = 0; table < kTables; ++table) {
    const uint64_t bit = uint64_t{1} << table;
    const std::string mac = fmt::format("{:02x}:{:02x}:{:02x}:{:02x}:{:02x}:{:02x}", bit >> 40, bit >> 32 & 255,
                                        bit >> 24 & 255, bit >> 16 & 255, bit >> 8 & 255, bit & 255);
    flows.push_back(fmt::format("table={0},dl_src={1}/{1},actions=load:1->reg0,resubmit(,{2})", table, mac, table + 1));
    flows.push_back(fmt::format("table={},priority=0,actions=load:2->reg0,resubmit(,{})", table, table + 1));
  }
  const Bridge bridge(kPorts, flows);
  const std::map<std::string, size_t> expected{{"", 3}, {"it is sent back to the port that it came in by", 1}};
  EXPECT_EQ(counts_of(PathTable(bridge.fabric, {.max_steps_per_rule = 1})), expected);
}

TEST(PathsInPipelines, SayWhereStatesAreTooManyAndKeepTheRest) {
  constexpr size_t kTables = 32;
  std::vector<std::string> flows{"arp,actions=output:1", "ip,actions=resubmit(,1)"};
  for (size_t table = 1; table <= kTables; ++table) {
    const uint32_t bit = 1U << (table - 1);
    flows.push_back(fmt::format("table={0},ip,nw_src={1}/{1},actions=load:1->reg0[{2}],resubmit(,{3})", table,
                                fmt::format("{}.{}.{}.{}", bit >> 24, bit >> 16 & 255, bit >> 8 & 255, bit & 255),
                                table - 1, table + 1));
    flows.push_back(fmt::format("table={},priority=0,actions=resubmit(,{})", table, table + 1));
  }
  const Bridge bridge(kPorts, flows);
  const auto counts = counts_of(PathTable(bridge.fabric, {.max_steps_per_rule = 1}));
  EXPECT_EQ(counts.at("the model cannot follow this many kinds of packet in one switch"), kPorts);
  EXPECT_EQ(counts.at(""), kPorts - 1);
}

TEST(PathsInPipelines, MayCountOnceWhatDiffersOnlyInItsAnswer) {
  constexpr size_t kGuests = 200;
  std::vector<std::string> flows;
  for (size_t port = 1; port <= kGuests; ++port) {
    flows.push_back(fmt::format("arp,arp_tpa=0.0.0.{0},actions=load:{0}->eth_src,resubmit(,1)", port));
    flows.push_back(fmt::format("table=1,in_port={0},actions=load:0->in_port,output:{0}", port));
  }
  const Bridge bridge(kGuests, flows);
  const PathTable table(bridge.fabric, {.may_abridge = true});
  EXPECT_TRUE(table.is_abridged());
  EXPECT_EQ(counts_of(table).at(""), 2 * kGuests);
  const std::vector<Path> paths = paths_of(table);
  for (size_t port = 1; port <= kGuests; ++port) {
    const Header packet = parse_packet(fmt::format("in_port={},arp,arp_tpa=0.0.0.{}", port, 1 + (port * 7 % kGuests)));
    EXPECT_EQ(listed_fates(paths, packet), traced_fates(bridge.fabric, packet));
  }
}

TEST(PathsInPipelines, CountOnePathForOneRewriteHoweverItCameAbout) {
  std::vector<std::string> flows{"table=1,ip,actions=move:reg0[0..7]->nw_src[0..7],output:4",
                                 "priority=40000,in_port=1,udp,actions=load:1->nw_src[0..7],output:4"};
  for (int port = 1; port <= 3; ++port)
    flows.push_back(fmt::format("in_port={0},actions=load:{0}->reg0,resubmit(,1)", port));
  const Bridge bridge(kPorts, flows);
  EXPECT_EQ(counts_of(PathTable(bridge.fabric)).at(""), 3);
}

TEST(PathsInPipelines, KnowWhichTranslationsOutlastAClone) {
  const std::string nat = "ct(commit,table=3,nat(src=10.0.0.1))";
  const Header packet = parse_packet("in_port=4,udp,tp_src=1,tp_dst=1");
  std::set<std::set<std::string>> seen;
  for (const std::string& inside : {nat, std::string("resubmit(,1)"), std::string("clone(resubmit(,1))"),
                                    "clone(" + nat + ")", std::string("resubmit(,2)")}) {
    const Bridge bridge(kPorts, {"ip,actions=clone(" + inside + "),output:1", "table=1,ip,actions=" + nat,
                                 "table=2,ip,actions=ct(table=1,zone=1)", "table=3,actions=output:2"});
    EXPECT_EQ(listed_fates(paths_of(PathTable(bridge.fabric)), packet), traced_fates(bridge.fabric, packet)) << inside;
    seen.insert(traced_fates(bridge.fabric, packet));
  }
  EXPECT_EQ(seen.size(), 2);
}

TEST(PathsInPipelines, EndWhereOpenVswitchStopsResubmitting) {
  std::vector<std::string> flows{"arp,actions=resubmit(,0)", "ip,actions=clone(output:1),resubmit(,1)"};
  for (int table = 1; table < 20; ++table)
    flows.push_back(fmt::format("table={0},actions=resubmit(,{1}),resubmit(,{1})", table, table + 1));
  const Bridge bridge(kPorts, flows);
  const std::vector<Path> paths = paths_of(PathTable(bridge.fabric));
  for (const char* flow : {"in_port=2,arp", "in_port=2,udp"}) {
    const Header packet = parse_packet(flow);
    EXPECT_EQ(listed_fates(paths, packet), traced_fates(bridge.fabric, packet));
    EXPECT_EQ(trace(bridge.fabric, 0, packet).ways.at(0).ending.end, End::kDropped);
  }
}

TEST(PathsInPipelines, BeginWithTheTunnelFieldsThatAreGiven) {
  const Bridge bridge(kPorts, {"in_port=1,actions=move:tun_id[0..15]->reg0[0..15],output:reg0"});
  EXPECT_FALSE(counts_of(PathTable(bridge.fabric)).contains(""));
  const PathTable table(bridge.fabric, {.tunnel = parse_match("tun_id=3")});
  const Header packet = parse_packet("in_port=1,tun_id=3,udp");
  EXPECT_EQ(listed_fates(paths_of(table), packet), traced_fates(bridge.fabric, packet));
  EXPECT_EQ(counts_of(table).at(""), 1);
}

TEST(PathsInPipelines, BlameTheTimeToLiveOnlyOfPacketsThatHaveOne) {
  const Bridge bridge(kPorts, {"actions=dec_ttl,resubmit(,1)", "table=1,actions=drop"});
  const std::vector<Path> paths = paths_of(PathTable(bridge.fabric));
  for (const auto& [flow, fate] : {std::pair("in_port=1,arp", "a rule drops it"),
                                   std::pair("in_port=1,ip,nw_ttl=1", "its time to live runs out")}) {
    EXPECT_EQ(traced_fates(bridge.fabric, parse_packet(flow)), std::set<std::string>{fate});
    EXPECT_EQ(listed_fates(paths, parse_packet(flow)), std::set<std::string>{fate});
  }
}

TEST(PathsInPipelines, SeeNoBlackHoleWhereALifeEndsAtTheSecondRouterOrUnderALabel) {
  const Bridge bridge(kPorts, {"ip,actions=dec_ttl,resubmit(,1)", "mpls,actions=pop_mpls:0x800,resubmit(,1)",
                               "table=1,ip,actions=dec_ttl,output:1"});
  const std::vector<Path> paths = paths_of(PathTable(bridge.fabric));
  EXPECT_TRUE(std::ranges::none_of(paths, &Path::is_black_hole));
  const Header packet = parse_packet("in_port=2,ip,nw_ttl=2");
  EXPECT_EQ(traced_fates(bridge.fabric, packet), std::set<std::string>{"its time to live runs out"});
  EXPECT_EQ(listed_fates(paths, packet), traced_fates(bridge.fabric, packet));
}

}  // namespace
}  // namespace flowproof::testing
