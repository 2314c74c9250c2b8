// How probes get into a switch and out again.
#include <gmock/gmock.h>

#include "model/frame.h"
#include "probe/draw.h"
#include "route/catch_plan.h"
#include "route/local_route.h"
#include "route/neighbour_route.h"
#include "route/route_choice.h"
#include "support/bench.h"

namespace flowproof::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

const std::string kFlow = "udp,actions=output:2";

std::vector<Port> ports_in(const Fate& fate) {
  std::vector<Port> ports;
  for (const Sighting& sighting : fate) ports.push_back(sighting.port);
  return ports;
}

struct ProbeSenderTest : ::testing::Test, Bench {
  ProbeSenderTest() { install({kFlow}); }
  void send(ProbeRequest request = {}) {
    request.packet = packet;
    request.fates = {fate_in(at.pipeline, packet)};
    sender.send(at, request, [this](const ProbeResult& result) { results.push_back(result); });
  }
  const ProbeResult& await_result() {
    run(10s, [&, before = results.size()] { return results.size() > before; });
    return results.at(results.size() - 1);
  }

  Header packet = packet_of("udp");
  std::vector<ProbeResult> results;
};

TEST_F(ProbeSenderTest, ReportsEveryPortThatAProbeLeftBy) {
  peer.corrupt("udp,actions=output:2,output:3");
  send();
  EXPECT_THAT(ports_in(await_result().copies.at(0)), ElementsAre(2, 3));
}

TEST_F(ProbeSenderTest, KeepsCopiesApart) {
  route.losses = 1;
  send({.copies = 3});
  const ProbeResult& result = await_result();
  EXPECT_THAT(result.copies, ElementsAre(IsEmpty(), ::testing::SizeIs(1), ::testing::SizeIs(1)));
}

TEST_F(ProbeSenderTest, SilenceIsConclusiveOnlyWithControlsThatCameBack) {
  route.losses = SIZE_MAX;
  send();
  EXPECT_FALSE(await_result().conclusive);
  send({.controlled = true});
  EXPECT_TRUE(await_result().conclusive);
  route.controls_arrive = false;
  send({.controlled = true});
  EXPECT_FALSE(await_result().conclusive);
}

TEST_F(ProbeSenderTest, ALateProbeChangesNoResultButTeachesPatience) {
  route.losses = 1;
  send();
  run(300ms);
  see(2, route.log.at(0).second);
  ASSERT_EQ(results.size(), 1);
  EXPECT_THAT(results[0].copies[0], IsEmpty());
  EXPECT_GT(at.round_trip.patience(), 300ms);
}

TEST_F(ProbeSenderTest, AForgedStampProvesNothing) {
  route.losses = 1;
  send();
  const Bytes& genuine = route.log.at(0).second;
  const uint64_t serial = Stamper(StampKey()).find(genuine).value();
  see(2, compose_frame(packet, Stamper({.secret = {1}}).stamp(serial)));
  for (size_t byte = 0; byte < sizeof(Stamper::Stamp); ++byte) {
    Stamper::Stamp stamp = sender.stamp(serial);
    stamp[byte] ^= 1;
    see(2, compose_frame(packet, stamp));
  }
  EXPECT_THAT(await_result().copies[0], IsEmpty());
}

TEST_F(ProbeSenderTest, AReplayedProbeDoesNotStandInForTheNext) {
  send();
  await_result();
  route.losses = 1;
  send();
  see(2, route.log.at(0).second);
  EXPECT_THAT(await_result().copies[0], IsEmpty());
}

TEST_F(ProbeSenderTest, TheWindowOpensAgainWhetherProbesAreSeenOrLost) {
  route.given_traits.window = 2;
  for (const size_t losses : {0, 3, 0}) {
    route.losses = losses;
    send({.routine = true});
    send();
    EXPECT_TRUE(sender.has_window(at));
    send();
    EXPECT_FALSE(sender.has_window(at));
    run(2ms);
    EXPECT_EQ(sender.has_window(at), losses == 0);
    run(100ms);
  }
}

TEST_F(ProbeSenderTest, SaysWhyAProbeWasSentAndHowItWasJudged) {
  network.options.verbose = true;
  peer.corrupt("udp,actions=output:3");
  send({.purpose = Purpose::kRecheck});
  await_result();
  EXPECT_THAT(network.notes, ElementsAre(HasSubstr("an earlier probe failed"), HasSubstr("went to port 3: wrong")));
}

struct ProbeRetryTest : ::testing::Test, Bench {
  ProbeRetryTest() { install({kFlow}); }
  // The ports that the packet was established to leave by.
  std::optional<std::vector<Port>> observe(const std::function<void()>& meanwhile = {}) {
    std::vector<std::optional<Fate>> fates;
    watch.rules.retry.observe({.packet = packet_of("udp"), .rounds = 3, .spacing = 40ms},
                              [&](const std::optional<Fate>& fate) { fates.push_back(fate); });
    run(1ms);
    if (meanwhile) meanwhile();
    run(1s);
    EXPECT_EQ(fates.size(), 1);
    EXPECT_EQ(watch.rules.retry.backlog(), 0);
    return fates.at(0) ? std::optional(ports_in(*fates[0])) : std::nullopt;
  }
};

TEST_F(ProbeRetryTest, AWrongFateThatRepeatsIsEstablished) {
  peer.corrupt("udp,actions=output:3");
  EXPECT_EQ(observe(), std::vector<Port>{3});
  peer.corrupt("udp,actions=drop");
  EXPECT_EQ(observe(), std::vector<Port>());
}

TEST_F(ProbeRetryTest, TwoLostRoundsAreNotEnough) {
  route.losses = size_t{2} * at.loss.copies_needed();
  EXPECT_EQ(observe(), std::vector<Port>{2});
  EXPECT_FALSE(at.loss.is_rare());
}

TEST_F(ProbeRetryTest, GivesUpWithoutAVerdictIfTheControlsFail) {
  route.losses = SIZE_MAX;
  route.controls_arrive = false;
  EXPECT_EQ(observe(), std::nullopt);
}

TEST_F(ProbeRetryTest, AChangeOnThePacketsWayVoidsTheObservationAndOneElsewhereDoesNot) {
  EXPECT_EQ(observe([&] { intend("tcp,actions=output:3"); }), std::vector<Port>{2});
  EXPECT_EQ(observe([&] { intend("udp,actions=output:3"); }), std::nullopt);
}

TEST_F(ProbeRetryTest, SendsNothingThatTheRouteHoldsBackOrThatWouldReachAController) {
  route.holds_back = true;
  EXPECT_EQ(observe(), std::nullopt);
  route.holds_back = false;
  install({"udp,actions=controller(id=7)"});
  EXPECT_EQ(observe(), std::nullopt);
  EXPECT_TRUE(route.log.empty());
}

struct LocalRouteTest : ProbeSenderTest {
  static constexpr HookKey kKey{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16};

  LocalRouteTest() {
    sender.set_route(RouteKind::kLocal, local);
    on_frame = [this](Port port, const Bytes& frame) {
      if (port != deaf_hook) local.take_catch({port, network.now, frame});
    };
    on_tick = [this] {
      std::ranges::move(local.take_injections(), std::back_inserter(queue));
      for (const Injection& one : has_backlog ? std::vector<Injection>() : std::exchange(queue, {}))
        peer.receive(static_cast<Port>(one.hook), one.frame);
      if (local.wants_loads())
        local.take_loads({{.hook = 1, .drops = drops, .has_backlog = has_backlog, .overflows = drops}});
    };
    publish();
    run(1ms);
  }
  void publish() {
    local.set_hooks({bridge});
    match_bridges(network, {bridge}, links);
    watch.refresh_vantages();
  }
  std::vector<Port> ways_in() {
    publish();
    return at.has_vantage ? local.vantages(at).at(0).in_ports : std::vector<Port>();
  }
  bool is_silence_conclusive() {
    peer.corrupt("udp,actions=drop");
    send({.controlled = true});
    return await_result().conclusive;
  }

  LocalRoute local{network, sender, kKey};
  LinkWatch links{network, sender};
  LocalBridge bridge = hooked_bridge(at.id, peer);
  std::vector<Injection> queue;
  uint64_t drops = 0;
  bool has_backlog = false;
  HookId deaf_hook = kNoHook;
};

TEST_F(LocalRouteTest, HasNoVantageAndSendsNothingWhileAnyWayOutIsOpen) {
  const LocalBridge whole = bridge;
  const std::map<std::string, std::function<void()>> gaps{
      {"no hook", [&] { bridge.ports[3].hook = kNoHook; }},
      {"unknown to the host", [&] { bridge.ports.pop_back(); }},
      {"its number has gone to another", [&] { bridge.ports[3].name = "veth9"; }},
      {"to one whose name is shorter", [&] { bridge.ports[3].name = "tap40"; }},
      {"exposed elsewhere", [&] { bridge.exposure = "br1 has a DPDK port"; }},
      {"failing open", [&] { bridge.bypass = "it is failing open"; }}};
  for (const auto& [name, open] : gaps) {
    bridge = whole;
    ASSERT_THAT(ways_in(), ElementsAre(1, 2, 3, 4));
    open();
    EXPECT_THAT(ways_in(), IsEmpty()) << name;
    network.orders.clear();
    send({.controlled = true});
    EXPECT_TRUE(local.take_injections().empty() && network.orders.empty()) << name;
    EXPECT_FALSE(await_result().conclusive) << name;
  }
}

TEST_F(LocalRouteTest, KnowsAPortWhoseNameOpenFlowCutsShort) {
  bridge.ports[0].name = "a-long-name-for-a-port";
  at.ports[1].name = "a-long-name-for";
  EXPECT_THAT(ways_in(), ElementsAre(1, 2, 3, 4));
}

TEST_F(LocalRouteTest, InjectsOnlyAtDevicesThatAreUpAndTakeProbes) {
  bridge.ports[0].is_up = false;
  bridge.ports[1].takes_probes = false;
  bridge.ports[2] = {.number = 3, .name = "tap3", .kind = LocalPort::Kind::kPatch};
  EXPECT_THAT(ways_in(), ElementsAre(4));
  install({"udp,actions=output:3"});
  EXPECT_EQ(watch.rules.retry.expected_of(packet_of("in_port=4"), 0, network.now), std::nullopt);
}

TEST_F(LocalRouteTest, EveryKindOfPacketEndsInTheKeyAndKeepsItsHeader) {
  Random random(1);
  for (const char* kind :
       {"", "ip", "sctp", "sctp6", "icmp", "icmp6", "ip,nw_proto=47", "ipv6,nw_proto=50", "arp", "rarp", "mpls",
        "mpls,mpls_bos=0", "dl_type=0x88b5", "dl_type=0x05ff", "dl_vlan=5", "icmp6,icmp_type=135,icmp_code=0",
        "icmp6,icmp_type=136,icmp_code=0,nd_tll=02:00:00:00:00:01"}) {
    const Cube cube(rule_of(std::string(kind) + ",actions=drop")->match);
    for (int i = 0; i < 40; ++i) {
      packet = draw_packet(cube, at.probes.prober().vantages().at(0), random, true).value();
      local.inject(at, {.packet = packet}, 1);
      const std::vector<Injection> sent = local.take_injections();
      ASSERT_EQ(sent.size(), 1) << openflow::header_text(packet);
      const ByteView frame = sent[0].frame;
      ASSERT_TRUE(std::ranges::equal(frame.last(kKey.size()), kKey)) << openflow::header_text(packet);
      ASSERT_TRUE(parse_frame(frame) == as_parsed(packet)) << openflow::header_text(packet);
      ASSERT_LT(frame.size(), kLongestHookedFrame / 2);
    }
  }
}

TEST_F(LocalRouteTest, ACopyAtAMirrorDoesNotCount) {
  bridge.ports[3].is_mirror = true;
  EXPECT_THAT(ways_in(), ElementsAre(1, 2, 3));
  peer.corrupt("udp,actions=output:2,output:4");
  send();
  EXPECT_THAT(ports_in(await_result().copies[0]), ElementsAre(2));
}

TEST_F(LocalRouteTest, SilenceIsConclusiveOnlyIfThePortLostNoFrameMeanwhile) {
  EXPECT_TRUE(is_silence_conclusive());
  ++drops;
  EXPECT_FALSE(is_silence_conclusive());
  EXPECT_TRUE(is_silence_conclusive());
}

TEST_F(LocalRouteTest, SilenceIsNotConclusiveIfAHookOnTheWayReportsNothing) {
  for (const HookId hook : {1, 2}) {
    deaf_hook = hook;
    EXPECT_FALSE(is_silence_conclusive()) << hook;
  }
}

TEST_F(LocalRouteTest, WaitsForAProbeThatIsStillInThePortsQueue) {
  has_backlog = true;
  send({.controlled = true, .brisk = true});
  run(8ms);
  has_backlog = false;
  EXPECT_THAT(ports_in(await_result().copies[0]), ElementsAre(2));
}

TEST_F(LocalRouteTest, SlowsDownAtTheFirstLossAndSaysSoOnlyIfItLasts) {
  ++drops;
  run(250ms);
  EXPECT_GT(at.overloaded_until, network.now);
  run(4s);
  EXPECT_LT(at.overloaded_until, network.now);
  EXPECT_THAT(told("degraded", "cause"), IsEmpty());
  run(4s, [&] { return ++drops == 0; });
  EXPECT_THAT(told("degraded", "cause"), ElementsAre("overload"));
  run(4s);
  EXPECT_THAT(told("restored", "cause"), ElementsAre("overload"));
}

TEST_F(LocalRouteTest, HoldsBackWhatTheSwitchsOwnTableWouldDoHarmWith) {
  at.is_beside = true;
  bridge.ports[2] = {.number = 3, .name = "tap3", .kind = LocalPort::Kind::kTunnel};
  publish();
  const auto may_send = [&](const std::string& actions) {
    fill(at.listed.emplace(), {"udp,actions=" + actions});
    return local.may_send(at, packet);
  };
  for (const char* actions : {"drop", "output:4"}) EXPECT_TRUE(may_send(actions)) << actions;
  for (const char* actions : {"controller", "output:3", "flood", "normal", "ct(commit),output:2",
                              "learn(table=1,dl_dst=dl_src)", "output(port=2,max_len=60)"})
    EXPECT_FALSE(may_send(actions)) << actions;
}

TEST_F(LocalRouteTest, LetsAProbeStrayThroughAPatchPortOnlyIfTheNextBridgeWouldDoNoHarm) {
  Switch& next = add_switch().at;
  bridge.ports[2] = {.number = 3, .name = "tap3", .kind = LocalPort::Kind::kPatch};
  const LocalBridge beyond{.datapath_id = next.id, .ports = {bridge.ports[2], {.number = 1, .hook = 9}}};
  local.set_hooks({bridge, beyond});
  match_bridges(network, {bridge, beyond}, links);
  fill(at.listed.emplace(), {"udp,actions=output:3"});
  fill(next.pipeline, {"udp,actions=output:1"});
  EXPECT_TRUE(local.may_send(at, packet));
  next.blindness = Blindness::kRereading;
  EXPECT_FALSE(local.may_send(at, packet));
  next.blindness = Blindness::kNone;
  fill(next.pipeline, {"udp,actions=normal"});
  EXPECT_FALSE(local.may_send(at, packet));
}

struct RouteChoiceTest : ::testing::Test, Bench {
  RouteChoiceTest() {
    bridges[0].name = "s1";
    bridges[1].name = "s2";
  }
  void cable() {
    for (size_t i = 0; i < 2; ++i) {
      bridges[i].ports[0].peer_bridge = bridges[1 - i].name;
      bridges[i].ports[0].peer_port = 1;
    }
  }
  void choose() {
    match_bridges(network, bridges, links);
    choose_routes(network);
  }

  Switch& other = add_switch().at;
  LinkWatch links{network, sender};
  std::vector<LocalBridge> bridges{hooked_bridge(1, peer), hooked_bridge(2, peer)};
};

TEST_F(RouteChoiceTest, HookedBridgesGetNoRulesEvenWhenCabled) {
  cable();
  choose();
  EXPECT_EQ(at.route, RouteKind::kLocal);
  EXPECT_FALSE(needs_own_rules(at) || needs_own_rules(other));
  EXPECT_THAT(told("degraded", "cause"), IsEmpty());
}

TEST_F(RouteChoiceTest, AnExposedBridgeGoesByItsNeighbourUntilItIsHooked) {
  cable();
  bridges[0].exposure = "port 4 is a DPDK port";
  choose();
  EXPECT_EQ(at.route, RouteKind::kNeighbour);
  EXPECT_FALSE(at.has_vantage) << "the old route's vantage still counts";
  EXPECT_TRUE(needs_own_rules(at) && needs_own_rules(other));
  EXPECT_THAT(
      told("degraded", "detail"),
      ElementsAre("port 4 is a DPDK port; it is probed through its neighbours instead, as far as they are watched"));
  bridges[0].exposure.clear();
  choose();
  EXPECT_FALSE(needs_own_rules(at) || needs_own_rules(other));
  EXPECT_THAT(told("restored", "cause"), ElementsAre("hooks"));
}

TEST_F(RouteChoiceTest, WithNeitherHooksNorALinkThereIsNoRoute) {
  cable();
  bridges[0].exposure = "port 4 is a DPDK port";
  choose();
  bridges.pop_back();
  choose();
  EXPECT_EQ(at.route, RouteKind::kNone);
  EXPECT_EQ(other.route, RouteKind::kNone);
  EXPECT_FALSE(needs_own_rules(at) || needs_own_rules(other));
}

TEST_F(RouteChoiceTest, OverloadEndsWithTheLocalRoute) {
  network.set_degraded(at, "overload", true);
  bridges[0].exposure = "port 4 is a DPDK port";
  choose();
  EXPECT_THAT(at.degradations, ElementsAre("hooks"));
}

struct CatchRulesTest : ::testing::Test, Bench {
  CatchRulesTest() {
    sender.set_route(RouteKind::kNeighbour, neighbours);
    want_rules(first);
  }
  void want_rules(BenchSwitch& one) {
    one.at.route = RouteKind::kNeighbour;
    one.watch.catch_rules.want(own_rules_for(network, one.at));
  }
  bool works() const { return at.has_confirmed(heartbeat_match()); }

  NeighbourRoute neighbours{network, sender};
};

TEST_F(CatchRulesTest, AreReliedOnOnlyOnceAPacketHasComeBack) {
  peer.ignores_changes = true;
  run(300ms);
  EXPECT_EQ(peer.listed.size(), 1);
  EXPECT_FALSE(works() || watch.catch_rules.is_settled());
  peer.corrupt(openflow::flow_text(*peer.listed.rules().at(0)));
  run(50ms);
  EXPECT_TRUE(works() && watch.catch_rules.is_settled());
  EXPECT_GE(at.lag.worst(), 290ms);
}

TEST_F(CatchRulesTest, ARefusalIsReportedAndTriedAgain) {
  peer.refuses_changes = true;
  run(100ms);
  EXPECT_THAT(told("degraded", "detail"), ElementsAre(HasSubstr("TABLE_FULL")));
  EXPECT_TRUE(watch.catch_rules.is_settled());
  peer.refuses_changes = false;
  run(4s);
  EXPECT_TRUE(works());
  EXPECT_THAT(told("restored", "cause"), ElementsAre("catch_rules"));
}

TEST_F(CatchRulesTest, GoBackInOnlyAfterTheControllersWipe) {
  run(100ms);
  EXPECT_FALSE(watch.note_command(openflow::parse_flow("delete tcp")));
  EXPECT_TRUE(watch.note_command(openflow::parse_flow("delete")));
  peer.change("delete");
  run(100ms);
  EXPECT_FALSE(works());
  watch.mend_own_rules();
  run(100ms);
  EXPECT_TRUE(works());
}

TEST_F(CatchRulesTest, GoBackInWhenTheyVanishUnannounced) {
  run(100ms);
  peer.change("delete");
  run(3s);
  EXPECT_EQ(peer.real.size(), 1);
  EXPECT_THAT(told("restored", "cause"), ElementsAre("catch_rules"));
}

TEST_F(CatchRulesTest, LingerForProbesUnderWayAndThenGo) {
  run(100ms);
  watch.catch_rules.want({});
  run(100ms);
  EXPECT_EQ(peer.real.size(), 1);
  run(300ms);
  EXPECT_EQ(peer.real.size(), 0);
  EXPECT_TRUE(at.own_rules.empty());
}

// Port 1 of s1 is cabled to port 2 of s2, which the watch has found out by itself.
struct LinkWatchTest : CatchRulesTest {
  LinkWatchTest() {
    want_rules(second);
    plug_in();
    on_tick = [this] { links.tick(); };
    links.note_switch(at);
    links.note_switch(second.at);
    run(1s);
  }
  void plug_in() {
    first.cables[1] = {&second, 2};
    second.cables[2] = {&first, 1};
  }
  void cut() {
    first.cables.clear();
    run(1s);
    ASSERT_THAT(told("fault", "link"), ElementsAre("s1:1 s2:2"));
  }

  BenchSwitch& second = add_switch();
  LinkWatch links{network, sender};
};

TEST_F(LinkWatchTest, FindsTheLink) {
  EXPECT_TRUE(links.is_settled());
  EXPECT_THAT(at.links, ElementsAre(::testing::Pair(1, LinkPeer{&second.at, 2, true})));
}

TEST_F(LinkWatchTest, SaysOnceWhichWayALinkIsDeadAndOnceThatItIsBack) {
  cut();
  run(2s);
  EXPECT_THAT(told("fault", "direction"), ElementsAre("from s1"));
  EXPECT_FALSE(at.links.at(1).up);
  plug_in();
  run(1s);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("it works again"));
  EXPECT_TRUE(at.links.at(1).up);
}

TEST_F(LinkWatchTest, DoesNotBlameALinkForASwitchThatAnswersNothing) {
  second.is_deaf = true;
  run(5s);
  EXPECT_THAT(told("fault", "link"), IsEmpty());
}

TEST_F(LinkWatchTest, AFaultEndsWithItsPort) {
  cut();
  delete_port(1);
  links.note_port_gone(at, 1);
  run(3s);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("its port is gone"));
  EXPECT_TRUE(network.faults.entries().empty());
}

TEST_F(LinkWatchTest, AFaultThatEndedWithItsSwitchOpensAgainIfTheLinkIsStillDead) {
  cut();
  second.at.connection.reset();
  network.faults.close_all(second.at, Recovery::kSwitchGone);
  run(2s);
  EXPECT_TRUE(network.faults.entries().empty());
  second.at.connection = second.at.id;
  run(2s);
  EXPECT_EQ(network.faults.entries().size(), 1);
}

TEST_F(LinkWatchTest, ForgetsASwitchWithItsLinksAndTheirFaults) {
  cut();
  links.forget(second.at);
  EXPECT_TRUE(at.links.empty());
  EXPECT_TRUE(network.faults.entries().empty());
}

}  // namespace
}  // namespace flowproof::testing
