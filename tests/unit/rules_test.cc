// From a probe to a fault and its end, and from a change to its confirmation.
#include <gmock/gmock.h>

#include "route/catch_plan.h"
#include "support/bench.h"
#include "traffic/path_faults.h"

namespace flowproof::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

const std::string kUdp = "priority=9,udp,actions=output:2";
const std::string kRest = "priority=1,ip,actions=output:4";
const std::string kDeleteUdp = "delete_strict priority=9,udp";

struct RulesTest : ::testing::Test, Bench {
  size_t sent_for(Purpose purpose) const {
    return std::ranges::count_if(route.log, [&](const auto& sent) { return sent.first.purpose == purpose; });
  }

  SharedRule rule = install({kUdp, kRest});
  RuleWatch& rules = watch.rules;
  const Header packet = packet_of("udp");
};

struct RecheckTest : RulesTest {
  RecheckTest() { peer.corrupt(kDeleteUdp); }
  Recheck::Result recheck(const std::function<void()>& meanwhile = {}) {
    std::vector<Recheck::Result> results;
    rules.recheck.run(rule, packet, 0, [&](const Recheck::Result& result) { results.push_back(result); });
    if (meanwhile) meanwhile();
    run(5s);
    EXPECT_EQ(results.size(), 1);
    return results.at(0);
  }
};

TEST_F(RecheckTest, AFailureStandsOnceItHasRepeatedAndTheSourceHasCaughtUp) {
  EXPECT_EQ(recheck().failure.value().observed.at(0).port, 4);
  EXPECT_EQ(source.catch_ups, 1);
}

TEST_F(RecheckTest, AProbeThatWasMerelyLostIsNoFailure) {
  peer.corrupt(kUdp);
  const Recheck::Result result = recheck();
  EXPECT_TRUE(result.came_back && !result.failure);
}

TEST_F(RecheckTest, AChangeThatCatchingUpBringsToLightIsNoFailure) {
  source.on_catch_up = [&] { intend(kDeleteUdp); };
  EXPECT_FALSE(recheck().failure);
}

TEST_F(RecheckTest, NothingStandsWithoutTheSourcesWord) {
  source.answers = false;
  EXPECT_FALSE(recheck().failure);
  rules.recheck.set_source(nullptr);
  EXPECT_FALSE(recheck().failure);
}

TEST_F(RecheckTest, ASourceThatHearsLateIsAskedThreeTimes) {
  source.hears_at_once = false;
  EXPECT_TRUE(recheck().failure);
  EXPECT_EQ(source.catch_ups, 3);
  // The controller deleted the rule and has added it again, between two readings.
  source.on_catch_up = [&] { peer.corrupt(kUdp); };
  EXPECT_FALSE(recheck().failure);
}

TEST_F(RecheckTest, TheCacheGetsItsGraceAfterAChangeAndNoMore) {
  source.given_grace = kSlowestCache;
  for (const bool follows : {false, true}) {
    intend(kUdp);
    rule = at.pipeline.share(at.pipeline.find(*rule));
    run(150ms);
    const Recheck::Result result = recheck([&] {
      run(700ms);
      if (follows) peer.corrupt(kUdp);
    });
    EXPECT_EQ(result.failure.has_value(), !follows);
  }
}

TEST_F(RecheckTest, TheCacheGetsItsGraceAfterAChangeOfThePort) {
  at.port_changed_at[2] = network.now;
  const Recheck::Result result = recheck([&] {
    run(700ms);
    peer.corrupt(kUdp);
  });
  EXPECT_FALSE(result.failure);
}

struct RuleFaultsTest : RulesTest {
  void fail() {
    peer.corrupt(kDeleteUdp);
    rules.faults.suspect(rule, packet, 0);
    ASSERT_TRUE(run(500ms, [&] { return rules.faults.is_open(rule.get()); }));
  }
};

TEST_F(RuleFaultsTest, OpensOnceHoweverOftenItIsSuspectedAndClosesOnce) {
  fail();
  run(1s, [&] { return rules.faults.suspect(rule, packet, 0), false; });
  EXPECT_THAT(told("fault", "kind"), ElementsAre("missing"));
  EXPECT_THAT(told("repair", "attempt"), IsEmpty());
  peer.corrupt(kUdp);
  run(1s);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("it works again"));
  EXPECT_TRUE(at.faulty.empty() && !rules.faults.is_busy_with(rule.get()));
}

TEST_F(RuleFaultsTest, ClosesWithNewActionsButNotWithANewCookie) {
  fail();
  intend("cookie=5," + kUdp);
  run(1s);
  EXPECT_THAT(told("recovered", "reason"), IsEmpty());
  intend("priority=9,udp,actions=output:3");
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("the controller changed it"));
  EXPECT_TRUE(at.faulty.empty());
}

TEST_F(RuleFaultsTest, StaysOpenWithoutTheRulesPortWhileItsPacketsStillLeakElsewhere) {
  fail();
  delete_port(2);
  run(1s);
  EXPECT_THAT(told("recovered", "reason"), IsEmpty());
}

TEST_F(RuleFaultsTest, ClosesWhenThePortsThatShowedItAreGone) {
  fail();
  delete_port(2);
  delete_port(4);
  run(1s);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("its port is gone"));
}

TEST_F(RuleFaultsTest, IsWatchedFromAnotherPortWhenTheProbesOwnIsGone) {
  fail();
  delete_port(1);
  run(1s);
  EXPECT_THAT(told("recovered", "reason"), IsEmpty());
  peer.corrupt(kUdp);
  run(1s);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("it works again"));
}

TEST_F(RuleFaultsTest, ClosesWhenAHigherRuleTakesAllItsPackets) {
  fail();
  peer.change("priority=20,ip,actions=output:3");
  intend("priority=20,ip,actions=output:3");
  run(1s);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("no packet can show it any more"));
}

TEST_F(RuleFaultsTest, OpensAgainIfTheRuleStillFailsWhenItsSwitchIsBack) {
  fail();
  network.faults.close_all(at, Recovery::kSwitchGone);
  run(1s);
  EXPECT_EQ(told("fault", "kind").size(), 2);
}

TEST_F(RuleFaultsTest, RepairsARuleAndProvesThatItWorks) {
  network.options.repairs = true;
  fail();
  run(3s);
  EXPECT_THAT(told("repair", "attempt"), ElementsAre("1"));
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("it works again"));
}

TEST_F(RuleFaultsTest, GivesUpAfterThreeRepairsAndKeepsTheFaultOpen) {
  network.options.repairs = peer.ignores_changes = true;
  fail();
  run(8s);
  EXPECT_THAT(told("repair", "attempt"), ElementsAre("1", "2", "3"));
  EXPECT_THAT(told("repair_failed", "attempts"), ElementsAre("3"));
  EXPECT_TRUE(rules.faults.is_open(rule.get()) && !rules.faults.is_repairing());
}

struct ProbeRoundsTest : RulesTest {
  ProbeRoundsTest() { network.options.probes = true; }
  void install_many() {
    std::vector<std::string> flows;
    for (int port = 1; port <= 200; ++port) flows.push_back("tcp,tp_dst=" + std::to_string(port) + ",actions=output:3");
    install(flows);
  }
  size_t headers_for(const SharedRule& one) const {
    std::set<Header> headers;
    for (const auto& [request, frame] : route.log) {
      if (request.rule == one.get() && request.purpose == Purpose::kRound) headers.insert(request.packet);
    }
    return headers.size();
  }
};

TEST_F(ProbeRoundsTest, ProvesEveryRuleInTurnWithinTheRate) {
  install_many();
  run(1s);
  EXPECT_LE(route.log.size(), 1050);
  for (const Rule* one : at.pipeline.rules()) EXPECT_GT(rules.rounds.last_proof(one), network.now - 600ms);
}

TEST_F(ProbeRoundsTest, ReusesHeadersWhereEachTakesACacheEntry) {
  run(800ms);
  EXPECT_GE(headers_for(rule), 15);
  route.log.clear();
  route.given_traits.rounds_per_header = 8;
  run(800ms);
  EXPECT_LE(headers_for(rule), 3);
}

TEST_F(ProbeRoundsTest, AFailedProbeIsNoProofAndLeadsToAFault) {
  peer.corrupt(kDeleteUdp);
  run(500ms);
  EXPECT_EQ(rules.rounds.last_proof(rule.get()), std::nullopt);
  EXPECT_THAT(told("fault", "match"), ElementsAre("udp"));
}

TEST_F(ProbeRoundsTest, FindsRulesThatHaveChangedPlaces) {
  install({"priority=5,ip,nw_dst=10.0.0.1,actions=output:3"});
  peer.corrupt("priority=10,ip,nw_dst=10.0.0.1,actions=output:3");
  run(1s);
  EXPECT_THAT(told("fault", "kind"), ElementsAre("priority"));
}

TEST_F(ProbeRoundsTest, ARuleThatIsDeletedUnderItsProbeIsNoFault) {
  ASSERT_TRUE(run(1s, [&] { return headers_for(rule) > 0; }));
  peer.change(kDeleteUdp);
  intend(kDeleteUdp);
  rule.reset();
  run(2s);
  EXPECT_EQ(sent_for(Purpose::kRecheck), 0);
}

TEST_F(ProbeRoundsTest, StopsSendingToASwitchThatReturnsNothing) {
  install_many();
  route.losses = SIZE_MAX;
  route.controls_arrive = false;
  run(2s);
  EXPECT_LE(sent_for(Purpose::kRound), 100);
  EXPECT_THAT(told("fault", "match"), IsEmpty());
}

TEST_F(ProbeRoundsTest, SlowsDownWhileTheSwitchIsOverloaded) {
  install_many();
  at.overloaded_until = Time::max();
  run(1s);
  EXPECT_THAT(route.log.size(), ::testing::AllOf(::testing::Gt(0), ::testing::Lt(50)));
}

// A round takes seconds, and the rule's turn is just over.
struct SuspicionsTest : ProbeRoundsTest {
  SuspicionsTest() {
    install_many();
    at.steady_pace.set(50, 1);
    run(10s, [&] { return rules.rounds.last_proof(rule.get()).has_value(); });
    fill(at.listed.emplace(), {kUdp, kRest});
  }
  void change_listed(const std::string& command) {
    peer.change(command);
    watch.note_listed(apply(*at.listed, openflow::parse_flow(command)));
  }
};

TEST_F(SuspicionsTest, WithoutAHintAFaultWaitsForItsTurn) {
  peer.corrupt(kDeleteUdp);
  run(1s);
  EXPECT_THAT(told("fault", "match"), IsEmpty());
}

TEST_F(SuspicionsTest, ARuleThatTheSwitchStopsListingIsProbedAtOnce) {
  change_listed(kDeleteUdp);
  run(500ms);
  EXPECT_THAT(told("fault", "match"), ElementsAre("udp"));
}

TEST_F(SuspicionsTest, SoIsARuleUnderOneThatShouldNotBeThere) {
  change_listed("priority=20,udp,actions=output:3");
  run(500ms);
  EXPECT_THAT(told("fault", "match"), ::testing::Contains("udp"));
}

TEST_F(SuspicionsTest, ACacheEntryGetsAProbeOfItsOwnWhichAloneCanRaiseAFault) {
  const std::string entry = "priority=20,in_port=1,udp,tp_dst=53,actions=drop";
  rules.suspicions.note_cache_entry(rule_of(entry)->match, false);
  run(500ms);
  EXPECT_EQ(sent_for(Purpose::kCacheEntry), 1);
  EXPECT_THAT(told("fault", "match"), IsEmpty());
  peer.corrupt(entry);
  rules.suspicions.note_cache_entry(rule_of(entry)->match, true);
  run(500ms);
  EXPECT_THAT(told("fault", "match"), ElementsAre("udp"));
}

using ExpiryTest = ProbeRoundsTest;

TEST_F(ExpiryTest, ARuleThatTimesOutIsForgottenWithoutAFault) {
  for (const std::string timeout : {"hard_timeout=3,", "idle_timeout=3,"}) {
    rule = install({timeout + kUdp});
    run(2500ms);
    peer.change(kDeleteUdp);
    run(1s);
    EXPECT_EQ(at.pipeline.find(*rule), nullptr) << timeout;
  }
  EXPECT_THAT(told("fault", "match"), IsEmpty());
}

TEST_F(ExpiryTest, ARuleThatGoesLongBeforeItsTimeIsAFault) {
  for (const std::string timeout : {"hard_timeout=60,", "idle_timeout=60,"}) {
    install({timeout + kUdp});
    peer.change(kDeleteUdp);
    run(2s);
    EXPECT_EQ(network.faults.entries().size(), 1) << timeout;
    intend(kDeleteUdp);
  }
}

TEST_F(ExpiryTest, ARuleWithAnIdleTimeoutIsProbedOnlyAfterRealTrafficHasUsedIt) {
  rule = install({"idle_timeout=10," + kUdp});
  run(3s);
  for (const auto& [request, frame] : route.log) ASSERT_FALSE(interpret(at.pipeline, request.packet).took(rule.get()));
  peer.packet_count = 1;
  run(3s);
  EXPECT_EQ(headers_for(rule), 1);
}

struct SavedRulesTest : ProbeRoundsTest {
  SavedRulesTest() { network.options.remembers_rules = true; }
  // "+" for a rule that is kept, "-" for one that is forgotten.
  std::vector<std::string> take_edits() {
    std::vector<std::string> edits;
    for (const MemoryEdit& edit : std::exchange(network.memory_edits, {})) {
      for (const SharedRule& one : edit.rules)
        edits.push_back((edit.kind == MemoryEdit::Kind::kForget ? "-" : "+") + openflow::match_text(*one));
    }
    return edits;
  }
};

TEST_F(SavedRulesTest, KeepsARuleOnceItIsSettledAndForgetsItAtOnce) {
  const SharedRule added = install({"tcp,actions=output:3"});
  EXPECT_THAT(take_edits(), IsEmpty());
  rules.saved.note_settled(added);
  rules.saved.note_settled(install({"hard_timeout=9,arp,actions=output:3"}));
  EXPECT_THAT(take_edits(), ElementsAre("+tcp"));
  intend("delete tcp");
  EXPECT_THAT(take_edits(), ElementsAre("-tcp"));
}

TEST_F(SavedRulesTest, NamesARuleThatWasLostWhileWeWereDownEvenWithoutAProbe) {
  const std::string flow = "arp,actions=normal";
  watch.recall({.rules = {rule_of(kUdp), rule_of(flow)}});
  run(3s);
  EXPECT_THAT(told("fault", "match"), ElementsAre("arp"));
  peer.change(flow);
  run(2s);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("the switch lists it again"));
}

TEST_F(SavedRulesTest, ALostRuleThatTheControllerSoonSendsAgainIsNoFault) {
  const std::string flow = "arp,actions=normal";
  watch.recall({.rules = {rule_of(flow)}});
  run(1s);
  install({flow});
  run(3s);
  EXPECT_THAT(told("fault", "match"), IsEmpty());
}

TEST_F(SavedRulesTest, RulesThatAreInDoubtAreOnlyCounted) {
  watch.recall({.rules = {rule_of("tcp,actions=output:3")}, .doubt = "the disk was full"});
  run(3s);
  EXPECT_THAT(told("rules_changed", "detail"), ElementsAre(HasSubstr("the disk was full")));
  EXPECT_THAT(told("fault", "match"), IsEmpty());
}

struct ConfirmerTest : RulesTest {
  // The switch gets the command and acknowledges it, but does nothing yet.
  void admit(const std::string& command, bool acknowledges = true) {
    const Delta delta = apply(at.pipeline, openflow::parse_flow(command));
    confirmer.admit(delta, {1, ++sequence, network.now}, false);
    watch.note(delta, true);
    confirmer.note_forwarded(1, sequence);
    if (acknowledges) confirmer.note_acknowledged(1, sequence);
  }

  Confirmer& confirmer = watch.confirmer;
  uint64_t sequence = 0;
};

TEST_F(ConfirmerTest, ProvesEachKindOfChangeWhenItTakesEffectAndNoSooner) {
  for (const char* command :
       {"tcp,actions=output:3", "modify tcp,actions=output:1", "modify tcp,actions=drop", "delete tcp"}) {
    admit(command);
    run(200ms);
    EXPECT_EQ(confirmer.first_open(1), sequence) << command;
    peer.change(command);
    run(50ms);
    EXPECT_EQ(confirmer.first_open(1), std::nullopt) << command;
  }
  EXPECT_THAT(told("confirmed", "how"), ElementsAre("proved", "proved", "proved", "proved"));
}

TEST_F(ConfirmerTest, SilenceWithoutControlsProvesNoDrop) {
  route.losses = SIZE_MAX;
  route.controls_arrive = false;
  admit("tcp,actions=drop");
  run(1s);
  EXPECT_THAT(told("confirmed", "how"), IsEmpty());
}

TEST_F(ConfirmerTest, AssumesAChangeWithNoProbeAfterItsAcknowledgementAndTheUsualLag) {
  at.lag.add(100ms);
  admit("arp,actions=normal", false);
  run(1s);
  confirmer.note_acknowledged(1, sequence);
  run(100ms);
  EXPECT_THAT(told("confirmed", "how"), IsEmpty());
  run(100ms);
  EXPECT_THAT(told("confirmed", "how"), ElementsAre("assumed"));
}

TEST_F(ConfirmerTest, AnAddThatNeverShowsIsUnconfirmedAndThenAFault) {
  admit("tcp,actions=output:3");
  run(3s);
  EXPECT_EQ(confirmer.first_open(1), std::nullopt);
  EXPECT_THAT(told("unconfirmed", "match"), ElementsAre("tcp"));
  EXPECT_THAT(told("fault", "kind"), ElementsAre("missing"));
}

TEST_F(ConfirmerTest, ADeleteThatNeverShowsIsAFaultUntilItDoes) {
  admit(kDeleteUdp);
  run(4s);
  EXPECT_THAT(told("fault", "detail"), ElementsAre("the rule was deleted, and still takes packets"));
  peer.change(kDeleteUdp);
  run(1s);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("an old change has taken effect at last"));
}

TEST_F(ConfirmerTest, TheFaultOfSuchADeleteEndsWithTheLastPort) {
  admit(kDeleteUdp);
  run(4s);
  for (Port port = 1; port <= kPorts; ++port) delete_port(port);
  run(5s);
  EXPECT_EQ(told("recovered", "reason").size(), 1);
}

TEST_F(ConfirmerTest, ALostConnectionLeavesNothingWaiting) {
  admit("tcp,actions=output:3", false);
  run(10ms);
  confirmer.forget(1);
  run(5s);
  EXPECT_EQ(confirmer.open_count(), 0);
  EXPECT_TRUE(at.pending.empty());
}

// Port 3 leads to a neighbour that drops doomed packets.
struct PostponedDropsTest : RulesTest {
  PostponedDropsTest() {
    far.own_rules.push_back({.rule = {.match = {term(field::kEthDst, kDoomedAddress)}}, .confirmed = true});
    at.links[3] = {&far, 1, true};
  }
  SharedRule install_postponed() {
    const auto temporary = std::make_shared<const Rule>(postponed_drop(at, *drop).value());
    at.pipeline.insert(temporary);
    return temporary;
  }

  Switch& far = add_switch().at;
  SharedRule drop = rule_of("priority=20,tcp,actions=drop");
  std::vector<std::pair<std::string, std::function<void()>>> sent;
  PostponedDrops drops{
      at,
      {.on_change = [](const Delta&) {},
       .send = [this](const std::string& command,
                      std::function<void()> if_declined) { sent.emplace_back(command, std::move(if_declined)); }}};
};

TEST_F(PostponedDropsTest, NeedsANeighbourThatIsKnownToDrop) {
  EXPECT_TRUE(is_postponed_drop(postponed_drop(at, *drop).value()));
  EXPECT_FALSE(postponed_drop(at, *rule));
  EXPECT_FALSE(postponed_drop(at, *rule_of("in_port=3,actions=drop")));
  far.own_rules[0].confirmed = false;
  EXPECT_FALSE(postponed_drop(at, *drop));
}

TEST_F(PostponedDropsTest, BecomesARealDropEvenIfTheRelayDeclinesAtFirst) {
  drops.finish(install_postponed());
  drops.tick();
  EXPECT_TRUE(at.pipeline.find(*drop)->actions->list.empty());
  sent.at(0).second();
  drops.tick();
  drops.tick();
  ASSERT_EQ(sent.size(), 2);
  EXPECT_EQ(sent[1].first, "modify_strict table=0,priority=20,tcp actions=drop");
}

TEST_F(PostponedDropsTest, DoesNotUndoALaterChangeOfTheControllers) {
  drops.finish(install_postponed());
  at.pipeline.insert(rule_of("priority=20,tcp,actions=output:1"));
  drops.tick();
  EXPECT_TRUE(sent.empty());
}

TEST_F(PostponedDropsTest, NoneIsLeftBehindWhenWeStop) {
  install_postponed();
  drops.finish_all();
  EXPECT_EQ(sent.size(), 1);
}

struct PathFaultsTest : RulesTest {
  PathFaultsTest() {
    on_tick = [this] { paths.tick(); };
  }
  void stray(int packets, bool may_be_congestion = false) {
    while (packets-- > 0) paths.note_wrong(sighting, {Json::object(), "it strayed", may_be_congestion});
    run(1ms);
  }

  PathFaults paths{network};
  PathFaults::Sighting sighting{at.id, rule.get(), packet};
};

TEST_F(PathFaultsTest, TakesTwoStraysToOpenAndThreeGoodPacketsToClose) {
  stray(1);
  run(2s);
  EXPECT_THAT(told("fault", "kind"), IsEmpty());
  stray(5);
  EXPECT_THAT(told("fault", "kind"), ElementsAre("path"));
  for (int i = 0; i < 3; ++i) paths.note_right(sighting);
  run(1200ms);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("it goes the right way again"));
  EXPECT_TRUE(paths.empty());
}

TEST_F(PathFaultsTest, LossIsAFaultOnlyIfTheFlowStaysLost) {
  stray(10, true);
  run(500ms);
  paths.note_right(sighting);
  run(2s);
  EXPECT_THAT(told("fault", "kind"), IsEmpty());
  stray(3, true);
  run(1200ms);
  EXPECT_THAT(told("fault", "kind"), ElementsAre("path"));
}

TEST_F(PathFaultsTest, ClosesWithItsRule) {
  stray(2);
  paths.note_change(at, apply(at.pipeline, openflow::parse_flow("cookie=5," + kUdp)));
  EXPECT_THAT(told("recovered", "reason"), IsEmpty());
  paths.note_change(at, apply(at.pipeline, openflow::parse_flow(kDeleteUdp)));
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("it is no longer expected"));
}

TEST_F(PathFaultsTest, ClosesWhenItsTrafficHasLongStopped) {
  stray(2);
  network.now += 5min;
  run(1ms);
  EXPECT_THAT(told("recovered", "reason"), ElementsAre("no packet has strayed for five minutes"));
}

}  // namespace
}  // namespace flowproof::testing
