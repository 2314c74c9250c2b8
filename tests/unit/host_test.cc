// The parts of the host layer that need neither a switch nor privileges.
#include <fmt/core.h>
#include <gmock/gmock.h>

#include "base/random.h"
#include "host/describe_bridges.h"
#include "host/moved_devices.h"
#include "host/switch_questions.h"

namespace flowproof::host {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;

// Each row's UUID is its name. Every port that should have a device has a hook, unless a test takes it away.
class HostBridges : public testing::Test {
 protected:
  void add_bridge(const std::string& name, DatabaseRow row = {}) {
    row.insert({{"name", {name}}, {"datapath_id", {"00000000000000ab"}}, {"datapath_type", {"netdev"}}});
    tables["Bridge"][name] = row;
  }
  void add_port(const std::string& bridge, const std::string& name, DatabaseRow row = {}) {
    std::vector<std::string>& ports = tables["Bridge"][bridge]["ports"];
    ports.push_back(name);
    row.insert({{"name", {name}}, {"ofport", {std::to_string(ports.size())}}});
    tables["Port"][name]["interfaces"] = {name};
    tables["Interface"][name] = row;
    if (!row.contains("type")) findings.devices[name] = {.hook = ++last_hook, .is_up = true};
  }
  void add_patch(const std::string& one, const std::string& other) {
    add_port(one, one + other, {{"type", {"patch"}}, {"options", {"peer", other + one}}});
    add_port(other, other + one, {{"type", {"patch"}}, {"options", {"peer", one + other}}});
  }
  std::vector<LocalBridge> described(const std::vector<std::string>& watched = {}) const {
    return describe_bridges(read_switch_config(tables), watched, findings);
  }
  LocalBridge first() const { return described().at(0); }

  DatabaseTables tables;
  HostFindings findings{.run_folder = "/run/ovs"};
  HookId last_hook = kNoHook;
};

TEST_F(HostBridges, ListsOnlyWhatTheSwitchHasNumbered) {
  add_bridge("a");
  add_bridge("new", {{"datapath_id", {}}});
  add_port("a", "local", {{"ofport", {"65534"}}});
  add_port("a", "guest");
  for (const char* number : {"-1", "0", "65533", "70000", "x"}) add_port("a", number, {{"ofport", {number}}});
  add_port("a", "coming", {{"ofport", {}}});
  const LocalBridge expected{
      .name = "a",
      .datapath_id = 0xab,
      .socket = "/run/ovs/a.mgmt",
      .ports = {{.number = 2, .name = "guest", .hook = 2, .is_up = true, .takes_probes = true},
                {.number = port::kLocal, .name = "local", .hook = 1, .is_up = true, .takes_probes = true}}};
  EXPECT_THAT(described(), ElementsAre(expected));
}

TEST_F(HostBridges, APortWithoutAHookExposesAllThatIsPatchedToIt) {
  for (const char* name : {"a", "b", "c", "d"}) add_bridge(name);
  add_patch("a", "b");
  add_patch("b", "c");
  add_port("c", "fast", {{"type", {"dpdk"}}});
  const std::vector<LocalBridge> bridges = described({"a"});
  ASSERT_EQ(bridges.size(), 3U);
  EXPECT_THAT(bridges[0].exposure, HasSubstr("bridge c, whose port fast has no hook: frames of a port of type dpdk"));
  EXPECT_TRUE(bridges[0].is_watched);
  EXPECT_FALSE(bridges[2].is_watched);
  EXPECT_EQ(bridges[0].ports[0].trouble, "");
  EXPECT_EQ(described({"d"}).at(0).exposure, "");
}

TEST_F(HostBridges, AComingPortExposesOnlyIfItHasAWayOut) {
  add_bridge("a");
  add_port("a", "p", {{"ofport", {}}});
  findings.devices["p"] = {.trouble = "not there", .is_absent = true};
  EXPECT_EQ(first().exposure, "");
  findings.devices["p"] = {.trouble = "refused"};
  EXPECT_EQ(first().exposure, "port p has no hook: refused");
  tables["Interface"]["p"]["ofport"] = {"-1"};
  EXPECT_EQ(first().exposure, "");
}

TEST_F(HostBridges, AUserspaceTunnelNeedsEveryUserspaceBridgeHooked) {
  add_bridge("a");
  add_bridge("kernel", {{"datapath_type", {""}}});
  add_bridge("underlay");
  add_port("a", "t", {{"type", {"geneve"}}});
  add_port("kernel", "k", {{"type", {"vxlan"}}});
  add_port("underlay", "nic");
  EXPECT_EQ(described({"a"}).size(), 2U);
  EXPECT_EQ(first().exposure + first().ports[0].trouble, "");
  EXPECT_THAT(described()[1].exposure, HasSubstr("tunnel of the kernel datapath"));
  findings.devices["nic"] = {.trouble = "refused"};
  EXPECT_THAT(first().exposure, HasSubstr("port nic"));
  EXPECT_THAT(first().ports[0].trouble, HasSubstr("port nic"));
}

TEST_F(HostBridges, SomeSettingsKeepProbesOutOfAPort) {
  add_bridge("a", {{"mirrors", {"m"}}});
  for (const char* name : {"protected", "mirror", "blocked"}) add_port("a", name);
  add_port("a", "policed", {{"ingress_policing_rate", {"100"}}});
  tables["Port"]["protected"]["protected"] = {"true"};
  tables["Port"]["blocked"]["status"] = {"stp_state", "blocking"};
  tables["Mirror"]["m"]["output_port"] = {"mirror"};
  for (const LocalPort& one : first().ports) {
    EXPECT_EQ(one.takes_probes, one.name == "policed") << one.name;
    EXPECT_EQ(one.is_mirror, one.name == "mirror") << one.name;
  }
  tables["Bridge"]["a"]["datapath_type"] = {"system"};
  EXPECT_FALSE(first().ports[3].takes_probes);
  tables["Mirror"]["m"] = {{"output_vlan", {"9"}}};
  EXPECT_THAT(first().bypass, HasSubstr("output_vlan"));
}

TEST_F(HostBridges, TheSwitchsOwnWordOnFailingOpenBeatsTheDatabases) {
  add_bridge("a", {{"controller", {"c"}}});
  tables["Controller"]["c"] = {{"target", {"tcp:127.0.0.1"}}, {"is_connected", {"false"}}};
  EXPECT_THAT(first().bypass, HasSubstr("lost its controller"));
  findings.answers["a"].fails_open = false;
  EXPECT_EQ(first().bypass, "");
  findings.answers["a"].fails_open = true;
  tables["Controller"]["c"]["is_connected"] = {"true"};
  EXPECT_NE(first().bypass, "");
  tables["Bridge"]["a"]["fail_mode"] = {"secure"};
  EXPECT_EQ(first().bypass, "");
  tables["Open_vSwitch"]["o"]["other_config"] = {"flow-restore-wait", "true"};
  EXPECT_THAT(first().bypass, HasSubstr("flow-restore-wait"));
}

TEST_F(HostBridges, MissesReachOnlyAControllerThatMaySpeakAnOldProtocol) {
  add_bridge("a");
  EXPECT_FALSE(first().misses_reach_controller);
  tables["Bridge"]["a"]["controller"] = {"c"};
  tables["Controller"]["c"] = {};
  EXPECT_TRUE(first().misses_reach_controller);
  tables["Bridge"]["a"]["protocols"] = {"OpenFlow13", "OpenFlow15"};
  EXPECT_FALSE(first().misses_reach_controller);
  tables["Bridge"]["a"]["protocols"] = {"OpenFlow10", "OpenFlow15"};
  EXPECT_TRUE(first().misses_reach_controller);
  findings.answers["a"].sends_misses = false;
  EXPECT_FALSE(first().misses_reach_controller);
}

TEST_F(HostBridges, FindsCablesBetweenBridges) {
  add_bridge("a");
  add_bridge("b");
  add_port("a", "veth0");
  add_port("a", "d0", {{"type", {"dummy"}}, {"options", {"pstream", "punix:/cable"}}});
  add_port("b", "d1", {{"type", {"dummy"}}, {"options", {"stream", "unix:/cable"}}});
  add_port("b", "veth1");
  findings.devices["veth0"].peer = "veth1";
  const std::vector<LocalBridge> bridges = described();
  const auto peer = [](const LocalPort& one) { return fmt::format("{}:{}", one.peer_bridge, one.peer_port); };
  EXPECT_EQ(peer(bridges[0].ports[0]), "b:2");
  EXPECT_EQ(peer(bridges[0].ports[1]), "b:1");
  EXPECT_EQ(peer(bridges[1].ports[0]), "a:2");
}

const std::string kSchemaReply = R"({"id":"get_schema","error":null,"result":{"tables":{
  "Open_vSwitch":{"columns":{}},"Bridge":{"columns":{"name":{},"ports":{}}},"Port":{"columns":{}},
  "Interface":{"columns":{"ofport":{},"statistics":{}}},"Controller":{"columns":{}},"Mirror":{"columns":{}}}}})";
const std::string kRowsReply = R"({"id":"monitor","error":null,"result":{"Bridge":{"u1":{"new":{
  "name":"a\"}\\","ports":["set",[["uuid","u2"],["uuid","u3"]]],"other":["map",[["k",1]]]}}}}})";
const std::string kDeletion = R"({"id":null,"method":"update","params":[null,{"Bridge":{"u1":{"old":{}}}}]})";

TEST(OvsdbSession, AsksOnlyForColumnsThatAreNeededAndKnown) {
  OvsdbSession session;
  EXPECT_THAT(session.take_output(), HasSubstr("get_schema"));
  ASSERT_TRUE(session.receive(kSchemaReply));
  EXPECT_THAT(session.take_output(), AllOf(HasSubstr("ofport"), Not(HasSubstr("statistics")), Not(HasSubstr("lldp"))));
  ASSERT_TRUE(session.receive(R"({"id":"echo","method":"echo","params":[7]})"));
  EXPECT_EQ(session.take_output(), R"({"error":null,"id":"echo","result":[7]})");
  EXPECT_FALSE(session.take_change());
}

TEST(OvsdbSession, FollowsRowsThatArriveAByteAtATime) {
  OvsdbSession session;
  for (const char& letter : kSchemaReply + "\n" + kRowsReply) ASSERT_TRUE(session.receive({&letter, 1}));
  EXPECT_TRUE(session.take_change());
  const DatabaseRow expected{{"name", {"a\"}\\"}}, {"ports", {"u2", "u3"}}, {"other", {"k", "1"}}};
  EXPECT_EQ(session.tables().at("Bridge").at("u1"), expected);
  ASSERT_TRUE(session.receive(kDeletion.substr(0, 9)));
  EXPECT_TRUE(session.is_within_message());
  ASSERT_TRUE(session.receive(kDeletion.substr(9)));
  EXPECT_TRUE(session.take_change());
  EXPECT_TRUE(session.tables().at("Bridge").empty());
}

TEST(OvsdbSession, EndsOnNonsense) {
  for (const std::string& text : {std::string("HTTP/1.1"), std::string("{]"), "{\"a\":" + std::string(1000, '['),
                                  std::string(R"({"id":"get_schema","result":null,"error":"unknown database"})"),
                                  std::string(R"({"id":"monitor","result":{"Bridge":3}})"), kDeletion}) {
    EXPECT_FALSE(OvsdbSession().receive(text)) << text;
  }
}

TEST(OvsdbSession, SurvivesDamagedMessages) {
  const std::string_view letters = "{}[]\",:\\0a\xff";
  for (uint64_t seed = 0; seed < 500; ++seed) {
    Random random(seed);
    std::string text = kRowsReply;
    text.replace(random.below(text.size()), random.below(8), 1, random.pick(letters));
    OvsdbSession session;
    session.receive(kSchemaReply + text);
    EXPECT_NO_THROW(describe_bridges(read_switch_config(session.tables()), {}, {}));
  }
}

TEST(MissVerdict, IgnoresAPassingClient) {
  MissVerdict verdict;
  verdict.add_look(true);
  EXPECT_EQ(verdict.value(), std::nullopt);
  for (const bool look : {false, true, true, false, true, true}) {
    verdict.add_look(look);
    EXPECT_EQ(verdict.value(), false);
  }
  verdict.add_look(true);
  EXPECT_EQ(verdict.value(), true);
}

TEST(LostPorts, AreMatchedOnlyOnEvidence) {
  const std::vector<ForeignDevice> devices{
      {"stranger", std::nullopt, {.index = 2, .name = "p", .kind = "tun"}},
      {"one", 0, {.index = 5, .name = "eth0", .kind = "tun", .mac = "02:01"}},
      {"two", 1, {.index = 6, .name = "eth0", .kind = "tun", .mac = "02:02"}},
  };
  const std::vector<std::string> taps{"eth0", "eth0"};
  std::vector<LostPort> lost{{"p", true}, {"q", true}};
  EXPECT_THAT(match_lost_ports(lost, devices, taps), ElementsAre(nullptr, nullptr));
  lost[1].last_seen.mac = "02:01";
  EXPECT_THAT(match_lost_ports(lost, devices, taps), ElementsAre(&devices[2], &devices[1]));
  EXPECT_THAT(match_lost_ports(lost, devices, std::nullopt), ElementsAre(nullptr, &devices[1]));
  lost[0].last_seen.moved_to = {1, 6};
  EXPECT_THAT(match_lost_ports(lost, devices, std::nullopt), ElementsAre(&devices[2], &devices[1]));
}

}  // namespace
}  // namespace flowproof::host
