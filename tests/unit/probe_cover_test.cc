// One packet for many rules: the choice of a cover, and the rounds that send one.
#include "rules/probe_cover.h"

#include <fmt/core.h>
#include <gmock/gmock.h>

#include "audit/audit.h"
#include "support/simulated_machine.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

TEST(ProbeCover, EachRulesPacketShowsItsAbsenceAndIsSeenIfItsOwnWouldBe) {
  size_t shared = 0;
  for (uint64_t seed = 0; seed < 60; ++seed) {
    Random random(seed);
    Pipeline pipeline;
    fill(pipeline, random_flows(random, 24, 3));
    ProbeSet probes(Prober(pipeline, open_vantages(pipeline)));
    std::vector<RuleProbe> own;
    for (const Rule* rule : probes.refresh()) {
      const ProbeSet::Entry& entry = *probes.find(rule);
      if (entry.verdict == Verdict::kProvable) own.push_back({rule, entry.packet(), entry.vantage});
    }
    const std::vector<size_t> sent_for = choose_cover(probes, own);
    for (size_t i = 0; i < own.size(); ++i) {
      const Header& packet = own[sent_for[i]].packet;
      EXPECT_EQ(sent_for[sent_for[i]], sent_for[i]);
      EXPECT_NE(fate_in(pipeline, packet), fate_in(pipeline, packet, {.without = {&own[i].rule, 1}})) << seed;
      EXPECT_TRUE(!fate_in(pipeline, packet).empty() || fate_in(pipeline, own[i].packet).empty()) << seed;
      shared += static_cast<size_t>(sent_for[i] != i);
    }
  }
  EXPECT_GT(shared, 60);
}

SwitchAudit audit_without(const std::vector<std::string>& flows, const Rule& lost) {
  SimulatedMachine machine(flows, {.is_one_pass = true});
  machine.peer.corrupt("delete_strict " + openflow::entry_text(lost));
  EXPECT_TRUE(machine.await("ready", 30s));
  Audit pass(machine.monitor.network(), {}, {&machine.monitor.dialled_switches().value().at(0)->rules});
  machine.on_step = [&] { pass.advance(); };
  EXPECT_TRUE(machine.run(60s, [&] { return pass.is_done(); }));
  EXPECT_EQ(machine.frames_at_guests, 0);
  return pass.results().at(0);
}

// Calls check(flows, rule) for each provable rule of some random pipelines.
void for_each_loss(const std::function<void(const std::vector<std::string>&, const Rule&)>& check) {
  size_t tried = 0;
  for (uint64_t seed = 0; seed < 5; ++seed) {
    Random random(seed);
    const std::vector<std::string> flows = random_flows(random, 18, 3);
    Pipeline pipeline;
    fill(pipeline, flows);
    const Prober prober(pipeline, open_vantages(pipeline));
    for (const Rule* rule : pipeline.rules()) {
      if (!prober.decide({.rule = rule}).probe) continue;
      SCOPED_TRACE(fmt::format("seed {}: {}", seed, openflow::flow_text(*rule)));
      check(flows, *rule);
      ++tried;
    }
  }
  EXPECT_GT(tried, 20);
}

// Where no packet can tell two rules' losses apart, the fault names both.
TEST(ProbeCover, TheAuditNamesAnyRuleThatAPipelineLosesSilently) {
  for_each_loss([](const std::vector<std::string>& flows, const Rule& lost) {
    const auto is_it = [&](const SharedRule& named) { return named->same_entry(lost); };
    const std::vector<RuleFault> faults = audit_without(flows, lost).faults;
    ASSERT_EQ(faults.size(), 1);
    EXPECT_TRUE(is_it(faults[0].rule) || std::ranges::any_of(faults[0].or_else, is_it));
  });
}

TEST(ProbeCover, SoDoesTheMonitor) {
  for_each_loss([](const std::vector<std::string>& flows, const Rule& lost) {
    SimulatedMachine machine(flows, {});
    machine.run(600ms);
    machine.peer.corrupt("delete_strict " + openflow::entry_text(lost));
    machine.run(1s);
    ASSERT_THAT(machine.told("fault", "kind"), ElementsAre("missing"));
    // No two rules have the same priority.
    if (machine.told("fault", "priority")[0] == std::to_string(lost.priority)) return;
    EXPECT_THAT(machine.told("fault", "or_else")[0], HasSubstr(fmt::format(R"("priority":{},)", lost.priority)));
  });
}

// Each source has a rule in four tables, and no other rule would do in its place.
struct SharedRoundsTest : ::testing::Test, Bench {
  static constexpr int kSources = 8;
  static constexpr int kTables = 4;

  SharedRoundsTest() {
    network.options.probes = true;
    std::vector<std::string> flows;
    for (int source = 1; source <= kSources; ++source) std::ranges::copy(flows_of(source), std::back_inserter(flows));
    install(flows);
    run(500ms);
  }
  static std::vector<std::string> flows_of(int source) {
    std::vector<std::string> flows;
    flows.reserve(kTables);
    for (int table = 0; table < kTables; ++table) {
      flows.push_back(fmt::format("table={},ip,nw_src=10.{}.0.0/16,actions={}", table, source,
                                  table + 1 < kTables ? fmt::format("resubmit(,{})", table + 1) : "output:2"));
    }
    return flows;
  }
  // Of ten rounds, each of which must prove every rule.
  size_t probes_per_round() {
    route.log.clear();
    for (int round = 0; round < 10; ++round) {
      run(50ms);
      for (const Rule* rule : at.pipeline.rules()) EXPECT_GT(watch.rules.rounds.last_proof(rule), network.now - 60ms);
    }
    return route.log.size() / 10;
  }
};

TEST_F(SharedRoundsTest, ProveEveryRuleWithFewProbes) {
  EXPECT_LE(probes_per_round(), at.pipeline.size() / 3);
  EXPECT_THAT(told("fault", "match"), IsEmpty());
}

TEST_F(SharedRoundsTest, FollowTheRulesAsTheyComeAndGo) {
  for (const std::string& flow : flows_of(kSources + 1)) {
    peer.corrupt(flow);
    intend(flow);
  }
  peer.corrupt("delete ip,nw_src=10.1.0.0/16");
  intend("delete ip,nw_src=10.1.0.0/16");
  run(1s);
  EXPECT_LE(probes_per_round(), at.pipeline.size() / 3);
  EXPECT_THAT(told("fault", "match"), IsEmpty());
}

TEST_F(SharedRoundsTest, ASharedProbeThatFailsProvesNoneOfItsRules) {
  peer.corrupt("delete table=2,ip,nw_src=10.3.0.0/16");
  run(5ms);
  const Time broken = network.now;
  run(1s);
  EXPECT_THAT(told("fault", "match"), ElementsAre("ip,nw_src=10.3.0.0/16"));
  for (const std::string& flow : flows_of(3))
    EXPECT_LT(watch.rules.rounds.last_proof(at.pipeline.find(*rule_of(flow))), broken);
}

TEST_F(SharedRoundsTest, EveryRuleStillSendsItsOwnProbeNowAndThen) {
  route.log.clear();
  run(1s);
  std::set<const Rule*> senders;
  for (const auto& [request, frame] : route.log) senders.insert(request.rule);
  for (const Rule* rule : at.pipeline.rules()) EXPECT_TRUE(senders.contains(rule));
}

}  // namespace
}  // namespace flowproof::testing
