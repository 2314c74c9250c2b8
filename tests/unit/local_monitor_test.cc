// `monitor --local` and `audit --local`, whole, over simulated hooks.
#include <fmt/core.h>
#include <gmock/gmock.h>

#include "audit/audit.h"
#include "openflow/dump.h"
#include "support/simulated_machine.h"

namespace flowproof::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::IsEmpty;
using ::testing::Pair;
using ::testing::UnorderedElementsAre;

const std::vector<std::string> kFlows{"priority=9,ip,nw_dst=10.0.0.1,actions=output:1",
                                      "priority=9,ip,nw_dst=10.0.0.2,actions=mod_nw_tos:32,output:2",
                                      "priority=9,ip,nw_dst=10.0.0.3,actions=drop", "priority=1,ip,actions=output:4"};
const std::string kLoseOne = "delete_strict priority=9,ip,nw_dst=10.0.0.2";

MonitorOptions expecting(const std::vector<std::string>& flows, MonitorOptions options = {}) {
  auto file = std::make_shared<openflow::SwitchDump>();
  for (const std::string& flow : flows) file->rules.push_back(rule_of(flow));
  options.expected["br0"] = file;
  return options;
}

// Ready, and with a second of rounds behind it.
struct RunningMachine : SimulatedMachine {
  explicit RunningMachine(const std::vector<std::string>& flows = kFlows, MonitorOptions options = {})
      : SimulatedMachine(flows, std::move(options)) {
    EXPECT_TRUE(await("ready", 1s));
    run(1s);
  }
  ~RunningMachine() { EXPECT_EQ(frames_at_guests, 0); }

  size_t proved_since(Time time) const {
    return std::ranges::count_if(monitor.rules_of(kBridge),
                                 [&](const RuleState& rule) { return rule.last_proof > time; });
  }
  void delete_port(Port number) {
    peer.delete_port(number);
    std::erase_if(bridge.ports, [&](const LocalPort& port) { return port.number == number; });
    publish();
  }
  void break_a_rule() {
    peer.corrupt(kLoseOne);
    EXPECT_TRUE(await("fault", 500ms));
  }
};

TEST(LocalMonitor, ProvesEveryRuleAndAddsNone) {
  RunningMachine machine;
  EXPECT_EQ(machine.proved_since(machine.now() - 200ms), kFlows.size());
  EXPECT_EQ(machine.peer.listed.size(), kFlows.size());
  EXPECT_THAT(machine.told("connected", "switch"), ElementsAre("br0"));
  EXPECT_THAT(machine.told("fault", "match"), IsEmpty());
  EXPECT_THAT(machine.told("degraded", "cause"), IsEmpty());
}

TEST(LocalMonitor, NamesASilentFaultInHalfASecondAndThenItsRecovery) {
  for (const auto& [command, kind] :
       {std::pair(kLoseOne, "missing"), {"priority=9,ip,nw_dst=10.0.0.2,actions=output:2", "wrong_action"}}) {
    RunningMachine machine;
    machine.peer.corrupt(command);
    ASSERT_TRUE(machine.await("fault", 500ms));
    machine.run(1s);
    machine.peer.corrupt(kFlows[1]);
    EXPECT_TRUE(machine.await("recovered", 500ms));
    EXPECT_THAT(machine.told("fault", "kind"), ElementsAre(kind));
    EXPECT_THAT(machine.told("fault", "match"), ElementsAre("ip,nw_dst=10.0.0.2"));
  }
}

TEST(LocalMonitor, RaisesNoAlarmWhileRulesChangeAndTheCacheLags) {
  RunningMachine machine;
  Random random(1);
  for (int i = 0; i < 40; ++i) {
    const std::string entry = fmt::format("priority={},ip,nw_dst=10.0.0.{}", 10 + random.below(2), random.below(4));
    const std::string command =
        random.chance(0.3) ? "delete_strict " + entry : fmt::format("{},actions=output:{}", entry, 1 + random.below(4));
    machine.peer.ignores_changes = true;
    machine.peer.change(command);
    machine.run(1ms * random.below(500));
    machine.peer.corrupt(command);
  }
  machine.run(2s);
  EXPECT_THAT(machine.told("fault", "match"), IsEmpty());
  EXPECT_EQ(machine.at().pipeline.size(), machine.peer.listed.size());
}

TEST(LocalMonitor, AChangeMadeWhileWeWereAwayGetsItsGraceToo) {
  RunningMachine machine;
  machine.disconnect();
  machine.peer.ignores_changes = true;
  machine.peer.change("priority=9,ip,nw_dst=10.0.0.1,actions=output:3");
  ASSERT_TRUE(machine.await("connected", 300ms));
  machine.run(500ms);
  EXPECT_THAT(machine.told("fault", "match"), IsEmpty());
  EXPECT_TRUE(machine.await("fault", 2s));
}

TEST(LocalMonitor, RaisesNoAlarmWhileGuestsComeAndGo) {
  Random random(1);
  RunningMachine machine(random_flows(random, 20, 2));
  for (HookId hook = 100; hook < 120; ++hook) {
    const auto number = static_cast<Port>(1 + random.below(kPorts));
    const std::string name = fmt::format("tap{}", hook);
    machine.peer.delete_port(number);
    machine.run(1ms * random.below(100));
    machine.peer.add_port(number, name);
    machine.run(1ms * random.below(100));
    machine.bridge.ports[number - 1].name = name;
    machine.bridge.ports[number - 1].hook = hook;
    machine.publish();
    machine.run(1ms * random.below(500));
  }
  machine.run(1s);
  EXPECT_THAT(machine.told("fault", "match"), IsEmpty());
  EXPECT_GT(machine.proved_since(machine.now() - 500ms), 0);
}

TEST(LocalMonitor, AGroupThatIsChangedUnannouncedIsNoFault) {
  RunningMachine machine;
  machine.peer.set_group("group_id=1,type=all,bucket=output:1");
  machine.peer.change("priority=20,tcp,actions=group:1");
  for (const Port port : {2, 3, 1}) {
    machine.run(1s);
    machine.peer.set_group(fmt::format("group_id=1,type=all,bucket=output:{}", port));
  }
  machine.run(1s);
  EXPECT_THAT(machine.told("fault", "match"), IsEmpty());
  EXPECT_EQ(machine.proved_since(machine.now() - 200ms), kFlows.size() + 1);
}

TEST(LocalMonitor, SendsNothingFromANewPortsArrivalUntilItIsHooked) {
  RunningMachine machine;
  machine.peer.add_port(5, "tap5");
  machine.run(1ms);
  machine.peer.corrupt("priority=99,actions=all");
  const size_t before = machine.injected;
  machine.run(1s);
  EXPECT_EQ(machine.injected, before);
  machine.bridge = hooked_bridge(SimulatedMachine::kBridge, machine.peer);
  machine.publish();
  EXPECT_TRUE(machine.await("fault", 3s));
}

TEST(LocalMonitor, SaysWhichPortLacksAHookAndLeavesTheBridgeAlone) {
  RunningMachine machine;
  machine.bridge.ports[3].hook = kNoHook;
  machine.bridge.exposure = "port tap4 is a DPDK port";
  machine.publish();
  const size_t before = machine.injected;
  machine.run(2s);
  EXPECT_EQ(machine.injected, before);
  EXPECT_EQ(machine.peer.listed.size(), kFlows.size());
  EXPECT_THAT(machine.told("degraded", "detail"), ElementsAre(::testing::StartsWith("port tap4 is a DPDK port")));
  EXPECT_THAT(machine.told("fault", "match"), IsEmpty());
}

TEST(LocalMonitor, SendsNoProbeThatWouldReachTheControllerOrChangeState) {
  for (const char* actions : {"controller", "normal", "ct(commit),output:2", "learn(table=1,dl_dst=dl_src),output:2",
                              "output(port=2,max_len=60)"}) {
    RunningMachine machine({fmt::format("ip,actions={}", actions)});
    EXPECT_EQ(machine.injected, 0) << actions;
  }
}

TEST(LocalMonitor, FramesLostInAFullQueueAreOverloadAndNoFault) {
  RunningMachine machine;
  machine.overflows = true;
  machine.run(8s);
  machine.overflows = false;
  EXPECT_TRUE(machine.await("restored", 5s));
  machine.run(1s);
  EXPECT_THAT(machine.told("fault", "match"), IsEmpty());
  EXPECT_THAT(machine.told("degraded", "cause"), ElementsAre("overload"));
  EXPECT_EQ(machine.proved_since(machine.now() - 200ms), kFlows.size());
}

TEST(LocalMonitor, SendsAnOverloadedSwitchLessThanAHealthyOne) {
  Random random(1);
  RunningMachine machine(random_flows(random, 100));
  const size_t healthy = machine.injected;
  machine.overflows = true;
  machine.run(2s);
  machine.injected = 0;
  machine.run(1s);
  EXPECT_LT(machine.injected, healthy / 2);
}

TEST(LocalMonitor, ASwitchThatStallsHasNoFaultAndIsProbedAgainAfterwards) {
  RunningMachine machine;
  machine.is_frozen = true;
  machine.run(5s);
  machine.is_frozen = false;
  machine.run(10s);
  EXPECT_THAT(machine.told("fault", "match"), IsEmpty());
  EXPECT_EQ(machine.proved_since(machine.now() - 1s), kFlows.size());
}

TEST(LocalMonitor, ASwitchThatStallsProvesNoDropRule) {
  RunningMachine machine;
  machine.is_frozen = true;
  machine.run(3s);
  EXPECT_EQ(machine.proved_since(machine.now() - 2s), 0);
}

TEST(LocalMonitor, AFaultClosesWhenItsRuleIsDeleted) {
  RunningMachine machine;
  machine.break_a_rule();
  machine.peer.change(kLoseOne);
  machine.run(10ms);
  EXPECT_THAT(machine.told("recovered", "reason"), ElementsAre("it is no longer expected"));
}

TEST(LocalMonitor, AFaultClosesWhenThePortsThatShowedItAreDeleted) {
  RunningMachine machine;
  machine.break_a_rule();
  machine.delete_port(2);
  machine.delete_port(4);
  machine.run(2s);
  EXPECT_THAT(machine.told("recovered", "reason"), ElementsAre("its port is gone"));
  EXPECT_EQ(machine.told("fault", "match").size(), 1);
}

TEST(LocalMonitor, AFaultClosesWhenTheLastGuestsLeave) {
  RunningMachine machine;
  machine.break_a_rule();
  for (Port port = 1; port <= kPorts; ++port) machine.delete_port(port);
  machine.run(5s);
  EXPECT_THAT(machine.told("recovered", "reason"), ElementsAre("its port is gone"));
}

TEST(LocalMonitor, AFaultClosesWhenItsBridgeIsDeletedAndTheBridgeIsThenForgotten) {
  RunningMachine machine;
  machine.break_a_rule();
  machine.remove_bridge();
  machine.run(30s);
  EXPECT_THAT(machine.told("recovered", "reason"), ElementsAre("its switch is gone"));
  EXPECT_TRUE(machine.monitor.network().switches.empty());
}

TEST(LocalMonitor, AFaultOutlivesAShortBreakInTheConnection) {
  RunningMachine machine;
  machine.break_a_rule();
  machine.disconnect();
  ASSERT_TRUE(machine.await("connected", 500ms));
  machine.run(2s);
  EXPECT_EQ(machine.told("fault", "match").size(), 1);
  EXPECT_THAT(machine.told("recovered", "reason"), IsEmpty());
  machine.peer.corrupt(kFlows[1]);
  EXPECT_TRUE(machine.await("recovered", 500ms));
}

TEST(LocalMonitor, KeepsDiallingABridgeThatHasNoHooks) {
  SimulatedMachine machine(kFlows, {});
  for (LocalPort& port : machine.bridge.ports) port.hook = kNoHook;
  machine.bridge.exposure = "hooks need CAP_BPF";
  machine.publish();
  machine.accepts_connections = false;
  machine.run(2s);
  EXPECT_GE(machine.dials, 4);
}

TEST(LocalMonitor, SleepsBetweenRoundsWhateverItsState) {
  const std::map<std::string, std::function<void(RunningMachine&)>> states{
      {"healthy", [](RunningMachine&) {}},
      {"faulty", [](RunningMachine& machine) { machine.break_a_rule(); }},
      {"frozen", [](RunningMachine& machine) { machine.is_frozen = true; }},
      {"overloaded", [](RunningMachine& machine) { machine.overflows = true; }},
      {"unhooked", [](RunningMachine& machine) { machine.peer.add_port(5, "tap5"); }},
      {"paused",
       [](RunningMachine& machine) {
         machine.peer.unasked.push_back(flow_update(openflow::FlowUpdate::Kind::kPaused));
       }},
      {"removed", [](RunningMachine& machine) { machine.remove_bridge(); }}};
  for (const auto& [name, enter] : states) {
    RunningMachine machine;
    enter(machine);
    machine.run(2s);
    machine.steps = 0;
    machine.run(1s);
    EXPECT_LT(machine.steps, 1000) << name << ", of the 5000 that a busy loop would take";
  }
}

TEST(LocalMonitor, RepairsARuleAndFollowsADeleteThatCrossesTheRepair) {
  RunningMachine machine(kFlows, {.repairs = true});
  machine.peer.corrupt(kLoseOne);
  ASSERT_TRUE(machine.await("recovered", 1s));
  machine.run(1s);
  machine.peer.corrupt(kLoseOne);
  ASSERT_TRUE(machine.await("repair", 1s));
  machine.peer.change(kLoseOne);
  machine.run(3s);
  EXPECT_EQ(machine.at().pipeline.size(), machine.peer.listed.size());
}

TEST(LocalMonitor, HoldsABridgeToItsFile) {
  RunningMachine machine(kFlows, expecting(kFlows));
  machine.peer.change(kLoseOne);
  ASSERT_TRUE(machine.await("fault", 500ms));
  EXPECT_THAT(machine.told("fault", "match"), ElementsAre("ip,nw_dst=10.0.0.2"));
}

TEST(LocalMonitor, TakesTheTablesWordWhereNoProbeMayTestARule) {
  RunningMachine machine(kFlows, expecting(kFlows));
  machine.peer.change("priority=9,ip,nw_dst=10.0.0.2,actions=controller");
  machine.run(1ms);
  const size_t before = machine.peer.packet_ins;
  machine.run(1s);
  EXPECT_EQ(machine.peer.packet_ins, before);
  EXPECT_THAT(machine.told("fault", "kind"), ElementsAre("wrong_action"));
  EXPECT_THAT(machine.told("fault", "source"), ElementsAre("table"));
  machine.peer.change(kFlows[1]);
  EXPECT_TRUE(machine.await("recovered", 2s));
}

TEST(LocalMonitor, SaysSoWhileAnExtraRuleKeepsAProbeFromBeingSent) {
  RunningMachine machine(kFlows, expecting(kFlows));
  machine.peer.change("priority=99,ip,nw_dst=10.0.0.2,actions=controller");
  machine.run(1ms);
  const size_t before = machine.peer.packet_ins;
  machine.run(1s);
  EXPECT_EQ(machine.peer.packet_ins, before);
  EXPECT_THAT(machine.told("degraded", "cause"), ElementsAre("table_differs"));
  machine.peer.change("delete_strict priority=99,ip,nw_dst=10.0.0.2");
  EXPECT_TRUE(machine.await("restored", 2s));
}

TEST(LocalMonitor, HoldsAControllersBarrierUntilAProbeShowsTheChange) {
  RunningMachine machine;
  machine.connect_controller();
  machine.run(500ms);
  machine.at_controller.clear();
  const std::string flow = "priority=9,ip,nw_dst=10.0.0.7,actions=output:3";
  machine.peer.ignores_changes = true;
  machine.send_from_controller(openflow::encode_flow_mod(flow, {}));
  machine.send_from_controller(openflow::encode_barrier_request(openflow::kVersion13));
  machine.run(300ms);
  EXPECT_THAT(machine.at_controller, IsEmpty());
  machine.peer.corrupt(flow);
  machine.run(50ms);
  EXPECT_EQ(machine.at_controller.size(), 1);
  EXPECT_THAT(machine.told("confirmed", "how"), ElementsAre("proved"));
  EXPECT_EQ(machine.peer.listed.size(), kFlows.size() + 1);
}

SwitchAudit audit(SimulatedMachine& machine) {
  EXPECT_TRUE(machine.await("ready", 30s));
  Audit pass(machine.monitor.network(), {}, {&machine.monitor.dialled_switches().value().at(0)->rules});
  machine.on_step = [&] { pass.advance(); };
  EXPECT_TRUE(machine.run(60s, [&] { return pass.is_done(); }));
  machine.on_step = {};
  EXPECT_EQ(machine.frames_at_guests, 0);
  return pass.results().at(0);
}

std::vector<std::string> blamed(const SwitchAudit& result) {
  std::vector<std::string> entries;
  for (const RuleFault& fault : result.faults) entries.push_back(openflow::entry_text(*fault.rule));
  return entries;
}

const MonitorOptions kOnePass{.is_one_pass = true};
const std::vector<std::string> kTwoTables{
    "priority=1,ip,actions=resubmit(,1)", "table=1,priority=9,ip,nw_dst=10.0.0.1,actions=output:1",
    "table=1,priority=9,ip,nw_dst=10.0.0.2,actions=drop", "table=1,priority=1,ip,actions=output:4"};

TEST(LocalAudit, ProvesEachRuleOfAHealthyBridge) {
  SimulatedMachine machine(kFlows, kOnePass);
  const SwitchAudit result = audit(machine);
  EXPECT_EQ(result.proved, kFlows.size());
  EXPECT_EQ(result.route, RouteKind::kLocal);
  EXPECT_FALSE(result.is_unprobed);
  EXPECT_THAT(blamed(result), IsEmpty());
}

TEST(LocalAudit, NamesTheLostRuleAndProvesTheRest) {
  SimulatedMachine machine(kFlows, kOnePass);
  machine.peer.corrupt(kLoseOne);
  const SwitchAudit result = audit(machine);
  EXPECT_THAT(blamed(result), ElementsAre("priority=9,ip,nw_dst=10.0.0.2"));
  EXPECT_EQ(result.proved, kFlows.size() - 1);
}

TEST(LocalAudit, RepairsWhenAskedTo) {
  SimulatedMachine machine(kFlows, {.repairs = true, .is_one_pass = true});
  machine.peer.corrupt(kLoseOne);
  EXPECT_THAT(audit(machine).repaired, ElementsAre(true));
  EXPECT_EQ(machine.peer.real.size(), kFlows.size());
}

TEST(LocalAudit, ALostTableIsNotBlamedOnTheJumpAndNoneOfItsRulesIsProved) {
  SimulatedMachine machine({kTwoTables[0]}, expecting(kTwoTables, kOnePass));
  const SwitchAudit result = audit(machine);
  EXPECT_EQ(result.proved, 0);
  EXPECT_THAT(blamed(result), Contains("table=1,priority=9,ip,nw_dst=10.0.0.1"));
  EXPECT_THAT(blamed(result), ::testing::Each(::testing::StartsWith("table=1,")));
}

TEST(LocalAudit, ATableThatIsLostSilentlyHasNoneOfItsRulesProved) {
  SimulatedMachine machine(kTwoTables, kOnePass);
  machine.peer.corrupt("delete table=1");
  const SwitchAudit result = audit(machine);
  EXPECT_EQ(result.proved, 0);
  EXPECT_FALSE(result.faults.empty());
}

TEST(LocalAudit, TheRulesBehindALostJumpAreHiddenAndNotFaulty) {
  SimulatedMachine machine({kTwoTables.begin() + 1, kTwoTables.end()}, expecting(kTwoTables, kOnePass));
  const SwitchAudit result = audit(machine);
  EXPECT_THAT(blamed(result), ElementsAre("priority=1,ip"));
  EXPECT_THAT(result.unproved, UnorderedElementsAre(Pair("a fault in another rule hides it", 3)));
}

TEST(LocalAudit, ABridgeWithoutHooksIsTroubleAndSaysWhy) {
  SimulatedMachine machine(kFlows, kOnePass);
  machine.bridge.exposure = "port tap4 is a DPDK port";
  machine.publish();
  const SwitchAudit result = audit(machine);
  EXPECT_TRUE(result.is_unprobed);
  EXPECT_THAT(result.unproved, ElementsAre(Pair("port tap4 is a DPDK port", kFlows.size())));
  EXPECT_EQ(machine.injected, 0);
}

TEST(LocalAudit, ProbesThatAllGetLostAreTroubleAndNoFault) {
  SimulatedMachine machine(kFlows, kOnePass);
  machine.overflows = true;
  const SwitchAudit result = audit(machine);
  EXPECT_TRUE(result.is_unprobed);
  EXPECT_THAT(blamed(result), IsEmpty());
}

TEST(LocalAudit, AnEmptyBridgeIsNoTrouble) {
  SimulatedMachine machine({}, kOnePass);
  EXPECT_FALSE(audit(machine).is_unprobed);
}

}  // namespace
}  // namespace flowproof::testing
