// Where the intended rules come from, and the table of faults.
#include <gmock/gmock.h>

#include "source/listed_rules.h"
#include "source/relayed_changes.h"
#include "source/table_diff.h"
#include "support/bench.h"

namespace flowproof::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::IsEmpty;
using ::testing::UnorderedElementsAreArray;
using Update = openflow::FlowUpdate::Kind;

const std::string kWeb = "priority=9,tcp actions=output:2";
const std::string kWebElsewhere = "priority=9,tcp actions=output:3";
const std::string kRest = "priority=1,ip actions=output:4";

std::vector<std::string> flows_of(const Pipeline& pipeline) {
  std::vector<std::string> flows;
  for (const Rule* rule : pipeline.rules()) flows.push_back(to_text(*rule));
  return flows;
}

struct FaultTableTest : ::testing::Test, Bench {
  FaultTable& faults = network.faults;
};

TEST_F(FaultTableTest, TellsOfAFaultAndOfItsEndOnceWithTheSameFields) {
  const FaultId id =
      faults.open({.kind = FaultKind::kCache, .at = &at, .subject = "entry", .fields = {{"n", 7}}}, "bad");
  faults.close(id, Recovery::kEntryRight);
  faults.close(id, Recovery::kSwitchGone);
  faults.close(0, Recovery::kSwitchGone);
  ASSERT_EQ(network.events.size(), 2);
  EXPECT_EQ(network.events[0].summary, "s1: bad");
  EXPECT_EQ(network.events[1].summary, "s1: entry: the entry is right again, or gone");
  EXPECT_THAT(told("recovered", "n"), ElementsAre("7"));
  const FaultTable::Tally tally = faults.tallies(at)[static_cast<size_t>(FaultKind::kCache)];
  EXPECT_EQ(std::pair(tally.open, tally.found), std::pair(size_t{0}, size_t{1}));
}

TEST_F(FaultTableTest, ALinkFaultEndsWithEitherSwitchButStaysWhenItsFarEndIsHandedOver) {
  const Switch& far = add_switch().at;
  const FaultId link = faults.open({.kind = FaultKind::kLink, .at = &at, .far = &far, .fields = Json::object()}, "");
  const FaultId own = faults.open({.at = &at, .fields = Json::object()}, "");
  faults.close_all(far, Recovery::kHandedOver);
  EXPECT_TRUE(faults.is_open(link));
  faults.forget(far);
  EXPECT_FALSE(faults.is_open(link));
  EXPECT_TRUE(faults.is_open(own));
}

TEST_F(FaultTableTest, BlamesTheEntryAsThePipelineHasItNow) {
  faults.open({.at = &at, .rule = install({kWeb}), .fields = Json::object()}, "");
  intend("cookie=5," + kWeb);
  EXPECT_THAT(faults.blamed(at), ElementsAre(at.pipeline.rules().at(0)));
  intend("delete tcp");
  EXPECT_THAT(faults.blamed(at), IsEmpty());
}

TEST(TableDiff, TurnsAnyTableIntoAnyOther) {
  Random random(1);
  for (int round = 0; round < 20; ++round) {
    Pipeline from, to;
    const std::vector<std::string> shared = random_flows(random, 10, 2);
    for (Pipeline* one : {&from, &to}) {
      fill(*one, shared);
      fill(*one, random_flows(random, 10, 2));
    }
    std::vector<SharedRule> wanted;
    for (const Rule* rule : to.rules()) wanted.push_back(to.share(rule));
    carry_out(from, rule_differences(from, wanted));
    EXPECT_THAT(flows_of(from), UnorderedElementsAreArray(flows_of(to)));
    EXPECT_TRUE(rule_differences(from, wanted).empty());
  }
}

TEST(TableDiff, SeesEachPartOfARuleButNotItsSpelling) {
  Pipeline from;
  fill(from, {kWeb});
  const auto changes = [&](const std::string& flow) {
    return rule_differences(from, std::vector{rule_of(flow)}).rules.size();
  };
  EXPECT_EQ(changes("priority=9,ip,nw_proto=6,actions=2"), 0);
  for (const std::string part : {"cookie=1,", "idle_timeout=1,", "hard_timeout=1,"}) EXPECT_EQ(changes(part + kWeb), 1);
  EXPECT_EQ(changes(kWebElsewhere), 1);
  EXPECT_EQ(changes("table=1," + kWeb), 2);
  EXPECT_TRUE(rule_differences(from, std::vector{rule_of(kWeb), rule_of(kWeb)}).empty());
}

TEST(TableDiff, AddsChangesAndDeletesGroups) {
  const auto group = [](const std::string& text) { return openflow::parse_group("type=all,group_id=" + text); };
  Pipeline pipeline;
  carry_out(pipeline, group_differences(pipeline, std::vector{group("1"), group("2"), group("3")}));
  const std::vector wanted{group("1"), group("2,bucket=output:1"), group("4")};
  const Delta delta = group_differences(pipeline, wanted);
  EXPECT_EQ(delta.groups.size(), 3);
  carry_out(pipeline, delta);
  EXPECT_TRUE(group_differences(pipeline, wanted).empty());
}

std::vector<openflow::FlowUpdate> decode(ByteView message) {
  openflow::ActionCache cache;
  return openflow::decode_flow_updates(message, cache);
}

TEST(FlowUpdates, CarryTheWholeRule) {
  const std::string flow =
      "table=3,cookie=0x7,idle_timeout=5,hard_timeout=6,priority=9,tcp,actions=dec_ttl,goto_table:4";
  for (const Update kind : {Update::kAdded, Update::kModified, Update::kRemoved}) {
    const std::vector<openflow::FlowUpdate> updates = decode(flow_update(kind, flow));
    ASSERT_EQ(updates.size(), 1);
    EXPECT_EQ(updates[0].kind, kind);
    EXPECT_EQ(openflow::flow_text(updates[0].rule), openflow::flow_text(*rule_of(flow)));
  }
}

TEST(FlowUpdates, OneThatIsCutShortNamesNoRule) {
  const Bytes whole = flow_update(Update::kAdded, kWeb);
  constexpr size_t kUpdateAt = 24;
  for (size_t size = openflow::kHeaderSize; size < whole.size(); ++size) {
    Bytes cut(whole.begin(), whole.begin() + static_cast<ptrdiff_t>(size));
    store_be(cut, 2, 2, size);
    const std::vector<openflow::FlowUpdate> updates = decode(cut);
    for (const openflow::FlowUpdate& update : updates) EXPECT_EQ(update.kind, Update::kUntold) << size;
    EXPECT_TRUE(size <= kUpdateAt || size % 8 != 0 || updates.size() == 1) << size;
  }
}

TEST(FlowUpdates, GarbledOnesDoNoHarm) {
  Random random(1);
  const Bytes whole = flow_update(Update::kAdded, "tcp,nw_dst=10.0.0.0/8,actions=mod_nw_tos:32,ct(table=1),output:2");
  for (int round = 0; round < 5000; ++round) {
    Bytes message = whole;
    for (int i = 0; i < 3; ++i) message[4 + random.below(message.size() - 4)] = static_cast<uint8_t>(random.next());
    for (const openflow::FlowUpdate& update : decode(message))
      ASSERT_TRUE(update.kind > Update::kRemoved || update.rule.actions != nullptr);
  }
}

struct ListedRulesTest : ::testing::Test, Bench {
  ListedRulesTest() {
    at.intent = Intent::kListed;
    on_tick = [this] { listed.tick(); };
    on_unasked = [this](ByteView message) { listed.take(message); };
    peer.change(kRest);
  }
  void start() {
    listed.start();
    run(10ms);
  }
  void catch_up() {
    listed.catch_up([this](bool caught_up) { answers.push_back(caught_up); });
  }
  void change_unheard(const std::string& command) { apply(peer.listed, openflow::parse_flow(command)); }

  ListedRules listed{network, 1, openflow::kVersion13, at, watch, watch.confirmer, true};
  std::vector<bool> answers;
};

TEST_F(ListedRulesTest, ReadsTheTableOnceAndThenFollowsTheFlowMonitor) {
  start();
  EXPECT_TRUE(listed.is_current());
  for (const std::string& command : {kWeb, "modify " + kWebElsewhere, std::string("delete tcp")}) {
    peer.change(command);
    run(1ms);
    EXPECT_EQ(flows_of(at.pipeline), flows_of(peer.listed));
  }
  run(3s);
  EXPECT_EQ(peer.table_readings, 1);
}

TEST_F(ListedRulesTest, LeavesOutOurOwnRules) {
  peer.change("cookie=0x666c6f7770726601,udp,actions=drop");
  start();
  peer.change("cookie=0x666c6f7770726601,tcp,actions=drop");
  run(10ms);
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kRest));
}

TEST_F(ListedRulesTest, TrustsNoProbeDuringAPauseAndReadsTheTableAfterIt) {
  start();
  listed.take(flow_update(Update::kPaused));
  run(2s);
  EXPECT_FALSE(listed.is_current());
  EXPECT_GT(at.quiet_at, network.now);
  change_unheard(kWeb);
  listed.take(flow_update(Update::kResumed));
  EXPECT_FALSE(listed.is_current());
  ASSERT_TRUE(run(20ms, [&] { return listed.is_current(); }));
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kWeb, kRest));
}

TEST_F(ListedRulesTest, ReadsGroupsAtOnceWhenToldAndSoonWhenNot) {
  start();
  peer.set_group("group_id=1,type=all,bucket=output:1");
  listed.take(flow_update(Update::kGroups));
  run(5ms);
  EXPECT_NE(at.pipeline.group(1), nullptr);
  peer.set_group("group_id=2,type=all,bucket=output:1");
  run(300ms);
  EXPECT_NE(at.pipeline.group(2), nullptr);
}

TEST_F(ListedRulesTest, WithoutAFlowMonitorItPollsAndCatchesUpByReading) {
  peer.has_flow_monitor = false;
  start();
  EXPECT_FALSE(listed.is_prompt());
  peer.change(kWeb);
  catch_up();
  ASSERT_TRUE(run(10ms, [&] { return !answers.empty(); }));
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kWeb, kRest));
  peer.change("delete tcp");
  run(1100ms);
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kRest));
}

TEST_F(ListedRulesTest, AReadingThatBeganEarlierDoesNotCountAsCatchingUp) {
  peer.has_flow_monitor = false;
  start();
  catch_up();
  run(2ms);
  peer.change(kWeb);
  catch_up();
  ASSERT_TRUE(run(20ms, [&] { return answers.size() == 2; }));
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kWeb, kRest));
}

TEST_F(ListedRulesTest, ALostConnectionAnswersAllWhoWaitAndKeepsTheRules) {
  start();
  first.is_deaf = true;
  listed.read_afresh();
  catch_up();
  run(5ms);
  catch_up();
  network.abandon_requests(1);
  listed.abandon();
  EXPECT_THAT(answers, ElementsAre(false, false));
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kRest));
}

TEST_F(ListedRulesTest, DoesNotChangeRulesThatAreIntendedByAFile) {
  install({kWeb, kRest});
  at.intent = Intent::kFile;
  at.listed.emplace();
  start();
  peer.change("delete tcp");
  run(10ms);
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kWeb, kRest));
  EXPECT_THAT(flows_of(*at.listed), ElementsAre(kRest));
}

struct RelayedChangesTest : ::testing::Test, Bench {
  static constexpr uint16_t kCommit = 4;
  static constexpr uint16_t kDiscard = 6;

  RelayedChangesTest() {
    install({kRest});
    changes.attach(at, watch, watch.confirmer);
    on_tick = [this] { changes.tell_relay(); };
  }
  Bytes relay(Bytes message) {
    openflow::set_xid(message, static_cast<uint32_t>(++sequence));
    changes.take_change({Notice::Kind::kChange, 1, network.now, sequence, message});
    changes.apply_changes();
    return message;
  }
  Bytes relay(const std::string& command) { return relay(openflow::encode_flow_mod(command, {})); }
  void refuse(ByteView message) {
    changes.take_error(openflow::encode_refusal(message, openflow::Refusal::kTableFull));
  }
  // In OpenFlow 1.3, bundles are an extension. This one's id is 1.
  Bytes bundle_message(uint32_t extension, uint16_t type, ByteView inner = {}) {
    Bytes body(16);
    store_be(body, 0, 8, uint64_t{0x4f4e4600} << 32 | extension);
    store_be(body, 8, 4, 1);
    store_be(body, 12, 2, type);
    append(body, inner);
    return relay(message_of(4, 0, body));
  }
  void add_to_bundle(const std::string& command) {
    Bytes inner = openflow::encode_flow_mod(command, {});
    openflow::set_xid(inner, static_cast<uint32_t>(sequence + 1));
    bundle_message(2301, 0, inner);
  }
  Bytes end_bundle(uint16_t how) { return bundle_message(2300, how); }
  uint64_t confirmed() const {
    uint64_t last = 0;
    for (const Order& order : relay_orders) last = order.kind == Order::Kind::kConfirmed ? order.sequence : last;
    return last;
  }

  RelayedChanges changes{network, 1, {}, 0};
  uint64_t sequence = 0;
};

TEST_F(RelayedChangesTest, ReleasesBarriersOnlyOnceTheDataPlaneShowsTheChange) {
  relay(kWeb);
  run(200ms);
  EXPECT_EQ(confirmed(), 0);
  peer.change(kWeb);
  run(50ms);
  EXPECT_EQ(confirmed(), 1);
}

TEST_F(RelayedChangesTest, TakesBackARefusedRuleAndHoldsNoBarrierForIt) {
  refuse(relay(kWeb));
  run(5ms);
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kRest));
  EXPECT_EQ(at.counters.refused, 1);
  EXPECT_EQ(confirmed(), 1);
}

TEST_F(RelayedChangesTest, PlaysAgainWhatFollowedARefusedChange) {
  const Bytes refused = relay("delete ip");
  relay("modify ip,actions=output:1");
  relay(kWeb);
  refuse(refused);
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kWeb, "priority=1,ip actions=output:1"));
}

TEST_F(RelayedChangesTest, ABundleCountsWholeAtItsCommitOrNotAtAll) {
  add_to_bundle(kWebElsewhere);
  end_bundle(kDiscard);
  add_to_bundle("delete ip");
  add_to_bundle(kWeb);
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kRest));
  const Bytes commit = end_bundle(kCommit);
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kWeb));
  refuse(commit);
  EXPECT_THAT(flows_of(at.pipeline), ElementsAre(kRest));
}

TEST_F(RelayedChangesTest, AnAcceptedChangeThatCannotBeDecodedHasTheTablesReadAgain) {
  Bytes garbled = openflow::encode_flow_mod(kWeb, {});
  garbled[48] = 0xee;  // the kind of its match
  relay(garbled);
  run(5ms);
  EXPECT_EQ(at.blindness, Blindness::kUndecodedChange);
  EXPECT_TRUE(at.needs_read_back);
}

}  // namespace
}  // namespace flowproof::testing
