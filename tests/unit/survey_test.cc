#include "probe/survey.h"

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <atomic>

#include "openflow/text.h"
#include "probe/graph_search.h"
#include "probe/set_cover.h"
#include "probe/subtraction.h"
#include "probe/ties.h"
#include "support/pipelines.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

std::string listing(const Pipeline& pipeline) {
  std::string text;
  for (const Rule* rule : pipeline.rules()) text += openflow::flow_text(*rule) + "\n";
  return text;
}

bool is_never_taken(Verdict verdict) { return verdict == Verdict::kShadowed || verdict == Verdict::kUnreachable; }

// The graph alone, with no other method to fall back on, against the interpreter and the search by paths.
void check_graph_search(uint64_t seed, bool has_state, std::map<std::string_view, size_t>& met) {
  Random random(seed);
  Pipeline pipeline;
  pipeline.miss = seed % 5 == 0 ? Miss::kController : Miss::kDrop;
  fill_at_random(pipeline, random, 24, has_state);
  const Prober prober(pipeline, open_vantages(pipeline));
  const auto graph = LookupGraph::build(pipeline, false);
  ASSERT_TRUE(graph) << listing(pipeline);
  GraphSearch search(*graph, prober.vantages(), SearchOptions::kDefaultBudget);
  std::vector<Header> packets(150);
  for (Header& packet : packets) packet = random_pipeline_packet(random);

  for (const Rule* rule : pipeline.rules()) {
    const auto where = [&] {
      return fmt::format("seed {}, {}, in\n{}", seed, openflow::flow_text(*rule), listing(pipeline));
    };
    const std::optional<Finding> finding = search.decide(*rule, random).finding;
    ++met[finding ? name_of(finding->verdict) : "undecided"];
    if (!finding) continue;
    const auto trial = [&](const Header& packet) {
      Probe probe{.packet = packet};
      if (finding->probe) return try_probe_through_ties(pipeline, *rule, prober.vantages()[0], probe);
      return try_probe(pipeline, {.rule = rule}, prober.vantages()[0], probe);
    };
    if (finding->probe) {
      ASSERT_TRUE(trial(finding->probe->packet).good) << where();
      continue;
    }
    for (const Header& packet : packets) {
      const Trial tried = trial(packet);
      ASSERT_FALSE(tried.good) << openflow::header_text(packet) << ", " << where();
      ASSERT_FALSE(tried.hit && is_never_taken(finding->verdict)) << where();
    }
    const Verdict twin = prober.decide({.rule = rule}).verdict;
    ASSERT_NE(twin, Verdict::kProvable) << where();
    // Whether a rule that ties ever wins is undefined.
    if (!has_state && twin != Verdict::kUnsupported && finding->verdict != Verdict::kUnsupported &&
        !rule->actions->conjunctive && ambiguous_with(pipeline, *rule).empty()) {
      ASSERT_EQ(is_never_taken(twin), is_never_taken(finding->verdict)) << where();
    }
  }
}

TEST(GraphSearch, AgreesWithTheInterpreterAndTheSearchByPaths) {
  std::map<std::string_view, size_t> met;
  for (uint64_t seed = 0; seed < 250; ++seed) ASSERT_NO_FATAL_FAILURE(check_graph_search(seed, seed % 2 == 1, met));
  for (const char* verdict : {"provable", "shadowed", "redundant", "unreachable", "stateful"})
    EXPECT_GT(met[verdict], 20) << verdict;
  EXPECT_LT(met["undecided"], met["provable"] / 20);
}

Verdict verdict_of_last(const std::vector<std::string>& flows) {
  Pipeline pipeline;
  fill(pipeline, flows);
  const Survey survey(Prober(pipeline, open_vantages(pipeline)), {});
  return survey.verdict(*pipeline.find(*rule_of(flows.back()))).value();
}

TEST(Survey, KnowsTheMarksThatAPacketItselfCommitted) {
  EXPECT_EQ(verdict_of_last({"ip,actions=ct(commit,zone=1,exec(load:1->ct_mark[0])),ct(zone=1,table=1)",
                             "table=1,ct_mark=1,actions=output:1"}),
            Verdict::kProvable);
  EXPECT_EQ(verdict_of_last({"ip,actions=ct(commit,zone=1,exec(load:1->ct_mark[0])),ct(zone=2,table=1)",
                             "table=1,ct_mark=1,actions=output:1"}),
            Verdict::kStateful);
}

TEST(Survey, KnowsThatAClauseOnARegisterThatNoRuleSetsNeverMatches) {
  EXPECT_EQ(verdict_of_last({"actions=resubmit(,1)", "table=1,reg0=1,actions=conjunction(1,1/2)",
                             "table=1,ip,actions=conjunction(1,2/2)", "table=1,conj_id=1,actions=resubmit(,2)",
                             "table=2,actions=drop"}),
            Verdict::kUnreachable);
}

TEST(Survey, LetsAProbePassATieOnlyIfEitherOrderEndsAlike) {
  const auto with_rival = [](const std::string& actions) {
    return verdict_of_last({"table=1,priority=5,ip,actions=resubmit(,2)", "table=1,priority=5,actions=" + actions,
                            "table=2,actions=output:1", "ip,actions=resubmit(,1)"});
  };
  EXPECT_EQ(with_rival("load:1->reg0[],resubmit(,2)"), Verdict::kProvable);
  EXPECT_EQ(with_rival("output:2"), Verdict::kUnsupported);
}

TEST(Survey, FollowsARuleThatAPacketMeetsTwice) {
  // The first meeting alone changes nothing, and nor does the second.
  EXPECT_EQ(verdict_of_last({"actions=resubmit(,1),resubmit(,1),resubmit(,2)", "table=2,reg0=1,actions=output:1",
                             "table=1,actions=load:1->reg0[]"}),
            Verdict::kProvable);
}

// Each of 40 tables may set a flag of its own, so there are 2^40 paths to the last.
TEST(Survey, DecidesAPipelineWhosePathsAreTooManyToWalk) {
  constexpr unsigned kTables = 40;
  std::vector<std::string> flows;
  for (unsigned table = 0; table < kTables; ++table) {
    flows.push_back(
        fmt::format("table={},priority=2,dl_src=00:00:00:00:00:00/"
                    "{:02x}:{:02x}:{:02x}:{:02x}:{:02x}:00,actions=load:1->xreg0[{}],resubmit(,{})",
                    table, (1ULL << table) >> 32, (1ULL << table) >> 24 & 0xff, (1ULL << table) >> 16 & 0xff,
                    (1ULL << table) >> 8 & 0xff, (1ULL << table) & 0xff, table, table + 1));
    flows.push_back(fmt::format("table={},priority=1,actions=resubmit(,{})", table, table + 1));
  }
  flows.emplace_back("table=40,priority=1,xreg0=0xffffffffff,actions=output:1");
  EXPECT_EQ(verdict_of_last(flows), Verdict::kProvable);
  flows.emplace_back("table=40,priority=2,xreg0=0/1,dl_src=00:00:00:00:00:00/00:00:00:00:01:00,actions=output:2");
  EXPECT_EQ(verdict_of_last(flows), Verdict::kUnreachable);
}

Pipeline logical_switches(unsigned count, Port ports_each) {
  Pipeline pipeline;
  for (unsigned number = 1; number <= count; ++number) {
    fill(pipeline, logical_switch_flows(number));
    std::vector<Port> ports;
    for (Port port = ((number - 1) * ports_each) + 1; ports.size() < ports_each; ++port) {
      fill(pipeline, logical_port_flows(number, ports.emplace_back(port)));
      pipeline.ports[port] = {};
    }
    fill(pipeline, {flood_flow(number, ports)});
  }
  return pipeline;
}

TEST(Survey, SharesProbesAndDoesNotDependOnThreads) {
  const Pipeline pipeline = logical_switches(8, 10);
  const Prober prober(pipeline, open_vantages(pipeline));
  std::atomic<size_t> reported = 0;
  const Survey one(prober, {.threads = 1, .on_decided = [&](size_t more) { reported += more; }});
  const Survey three(prober, {.threads = 3});
  EXPECT_EQ(reported, pipeline.size());
  size_t with_probe = 0;
  for (const Rule* rule : pipeline.rules()) {
    const Finding finding = one.finding(*rule).value();
    ASSERT_LT(finding.verdict, Verdict::kUnsupported) << openflow::flow_text(*rule);
    ASSERT_EQ(one.probe_number(*rule), three.probe_number(*rule));
    ASSERT_EQ(one.probe_number(*rule).has_value(), finding.probe || finding.sequence);
    with_probe += static_cast<size_t>(one.probe_number(*rule).has_value());
    if (!finding.probe) continue;
    ASSERT_EQ(finding.probe->packet, three.finding(*rule).value().probe.value().packet);
    ASSERT_NE(fate_in(pipeline, finding.probe->packet),
              fate_in(pipeline, finding.probe->packet, {.without = {&rule, 1}}));
  }
  EXPECT_GT(with_probe, pipeline.size() * 9 / 10);
  EXPECT_LE(one.probe_count(), with_probe / 2);
}

TEST(Survey, UsesATunnelOnlyForRulesThatNeedOne) {
  Pipeline pipeline;
  fill(pipeline, {"in_port=1,actions=resubmit(,1)", "table=1,priority=2,tun_id=5,actions=output:2",
                  "table=1,priority=1,actions=output:3"});
  const Survey survey(Prober(pipeline, open_vantages(pipeline)), {});
  for (const Rule* rule : pipeline.rules()) {
    EXPECT_EQ(survey.finding(*rule).value().probe.value().vantage != 0, rule->priority == 2);
  }
}

TEST(SetCover, DropsASetThatLaterChoicesMadeNeedless) {
  const std::vector<std::vector<uint32_t>> sets{{0, 1, 2, 3}, {0, 1, 4}, {2, 3, 5}, {}};
  EXPECT_EQ(choose_cover(sets, 7), (std::vector<uint32_t>{1, 2}));
}

TEST(Survey, KeepsWhatIsDecidedWhenItIsStopped) {
  const Pipeline pipeline = logical_switches(4, 10);
  size_t reported = 0;
  const Survey survey(Prober(pipeline, open_vantages(pipeline)), {.on_decided = [&](size_t more) { reported += more; },
                                                                  .should_stop = [&] { return reported >= 5; }});
  const auto decided =
      std::ranges::count_if(pipeline.rules(), [&](const Rule* rule) { return survey.finding(*rule).has_value(); });
  EXPECT_EQ(decided, reported);
  EXPECT_GE(decided, 5);
  EXPECT_LT(decided, pipeline.size() / 2);
}

}  // namespace
}  // namespace flowproof::testing
