#include "probe/mistakes.h"

#include <fmt/core.h>
#include <gmock/gmock.h>

#include "openflow/text.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

struct MistakesTest : ::testing::Test {
  // Each as its cause and its subject; for a buried rule, that is its priority.
  std::vector<std::string> in(const std::vector<std::string>& lines) {
    Pipeline pipeline;
    pipeline.miss = miss;
    for (const std::string& line : lines) {
      line.starts_with("group_id=") ? void(pipeline.set_group(std::make_shared<Group>(openflow::parse_group(line))))
                                    : fill(pipeline, {line});
    }
    std::vector<std::string> found;
    for (const Mistake& mistake : find_loose_ends(pipeline, options)) {
      found.push_back(fmt::format("{} {}", name_of(mistake.cause), mistake.subject));
      reason = mistake.reason;
    }
    for (const Rule* rule : pipeline.rules()) {
      if (find_buried(pipeline, *rule)) found.push_back(fmt::format("never-matches {}", rule->priority));
    }
    return found;
  }

  MistakeOptions options;
  Miss miss = Miss::kDrop;
  std::string reason;
};

TEST_F(MistakesTest, AnExceptionBelowTheWiderRuleNeverMatches) {
  EXPECT_THAT(in({"priority=9,ip,actions=output:1", "priority=5,tcp,actions=drop"}), ElementsAre("never-matches 5"));
}

TEST_F(MistakesTest, DefaultsOverridesAndRepeatsAreOnPurpose) {
  const std::string tcp = "priority=5,tcp,actions=drop";
  EXPECT_THAT(in({"priority=9,tcp,actions=output:1", tcp}), IsEmpty());
  EXPECT_THAT(in({"priority=9,ip,actions=drop", "priority=7,actions=output:1", tcp}), IsEmpty());
  EXPECT_THAT(in({"priority=9,hard_timeout=5,ip,actions=output:1", tcp}), IsEmpty());
  EXPECT_THAT(
      in({"priority=9,ip,nw_dst=0.0.0.0/1,actions=output:1", "priority=9,ip,nw_dst=128.0.0.0/1,actions=output:2", tcp}),
      IsEmpty());
}

TEST_F(MistakesTest, PortsAreMissedOnlyIfTheyAreKnown) {
  const std::vector<std::string> flows{"group_id=1,type=all,bucket=output:8", "in_port=1,actions=clone(output:7),LOCAL",
                                       "in_port=2,actions=group:1", "in_port=9,actions=output:1,CONTROLLER"};
  EXPECT_THAT(in(flows), IsEmpty());
  options.has_port = [](Port port) { return port <= kPorts; };
  EXPECT_THAT(in(flows), ElementsAre("no-such-port 7", "no-such-port 8", "no-such-port 9"));
  EXPECT_THAT(in({"actions=resubmit(99,1)", "table=1,in_port=99,actions=output:1"}), IsEmpty());
}

TEST_F(MistakesTest, AnEmptyGroupMattersOnceItIsUsed) {
  const std::string empty = "group_id=1,type=select";
  EXPECT_THAT(in({empty, "actions=output:1"}), IsEmpty());
  EXPECT_THAT(in({empty, "group_id=2,type=all,bucket=group:1,bucket=group:2", "actions=write_actions(group:2)"}),
              ElementsAre("empty-group 1"));
}

TEST_F(MistakesTest, AJumpToAnEmptyTableLosesPackets) {
  for (const std::string jump : {"goto_table:3", "resubmit(,3),load:0->reg0[]", "ct(table=3)", "clone(resubmit(,3))"})
    EXPECT_THAT(in({"ip,actions=resubmit(,1)", "table=1,ip,actions=" + jump}), ElementsAre("empty-table 3")) << jump;
}

TEST_F(MistakesTest, ATableMayBeEmptyForNow) {
  EXPECT_THAT(in({"actions=resubmit(,3),output:1"}), IsEmpty());
  EXPECT_THAT(in({"actions=resubmit(,2),output:1", "table=2,actions=resubmit(,3)"}), IsEmpty());
  EXPECT_THAT(in({"actions=learn(table=3,output:in_port[]),resubmit(,3)"}), IsEmpty());
  EXPECT_THAT(in({"dl_dst=02:00:00:00:00:01,actions=goto_table:3"}), IsEmpty());
  options.is_never_taken = [](const Rule& rule) { return rule.priority == 7; };
  EXPECT_THAT(in({"priority=7,reg0=1,actions=goto_table:3"}), IsEmpty());
  miss = Miss::kController;
  EXPECT_THAT(in({"actions=goto_table:3"}), IsEmpty());
}

TEST_F(MistakesTest, AConjunctionNeedsEveryClauseAtOnePriorityAndARuleToLeadTo) {
  const std::string first = "priority=5,ip,nw_src=10.0.0.1,actions=conjunction(7,1/2)";
  const std::string second = "tcp,actions=conjunction(7,2/2)";
  const std::string waiting = "priority=5,conj_id=7,ip,actions=output:1";
  EXPECT_THAT(in({first, "priority=5," + second, waiting}), IsEmpty());
  const std::map<std::string, std::vector<std::string>> flaws{
      {"lacks clause 2 of 2", {first, waiting}},
      {"lacks clause 1 of 2", {"priority=5,ip,actions=conjunction(7,2/2)", waiting}},
      {"has no clauses", {waiting}},
      {"different priorities", {first, "priority=6," + second, waiting}},
      {"no rule that matches", {first, "priority=5," + second}}};
  for (const auto& [flaw, flows] : flaws) {
    EXPECT_THAT(in(flows), ElementsAre("incomplete-conjunction 7")) << flaw;
    EXPECT_THAT(reason, HasSubstr(flaw));
  }
}

TEST_F(MistakesTest, AClauseMayBeAListWithoutMembers) {
  EXPECT_THAT(in({"vlan_tci=0,actions=conjunction(7,2/2)", "conj_id=7,in_port=1,vlan_tci=0,actions=output:2"}),
              IsEmpty());
  EXPECT_THAT(in({"tcp6,reg5=9,actions=conjunction(7,2/2)", "conj_id=7,ipv6,reg5=9,actions=output:2"}), IsEmpty());
  const std::string waiting = "conj_id=7,ip,metadata=1,actions=output:2";
  const std::string delivery = "table=1,metadata=1,reg15=2,actions=output:2";
  const std::string addresses = "ip,metadata=1,nw_src=10.0.0.1,actions=conjunction(7,1/2)";
  EXPECT_THAT(in({addresses, waiting, delivery}), IsEmpty());
  EXPECT_THAT(in({addresses, waiting}), ElementsAre("incomplete-conjunction 7"));
  EXPECT_THAT(in({"ip,metadata=1,reg15=2,actions=conjunction(7,2/2)", waiting, delivery}),
              ElementsAre("incomplete-conjunction 7"));
}

TEST(LastDrop, HasNoRuleBelowItInItsWay) {
  Pipeline pipeline;
  fill(pipeline, {"priority=9,tcp,actions=drop", "priority=5,ip,actions=output:1", "priority=4,arp,actions=drop",
                  "priority=1,ip,actions=drop"});
  std::vector<int> last;
  for (const Rule* rule : pipeline.rules()) {
    if (is_last_drop(pipeline, *rule)) last.push_back(rule->priority);
  }
  EXPECT_THAT(last, ElementsAre(4, 1));
}

}  // namespace
}  // namespace flowproof::testing
