// A rule is `stateful` only if some state that a switch can have makes it matter.
#include <gtest/gtest.h>

#include "probe/survey.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

// Of the first flow.
std::optional<Verdict> verdict_among(const std::vector<std::string>& flows) {
  Pipeline pipeline;
  fill(pipeline, flows);
  return Survey(Prober(pipeline, open_vantages(pipeline)), {}).verdict(*pipeline.find(*rule_of(flows[0])));
}

TEST(ImaginedState, HasNoConnectionForNeighbourDiscovery) {
  const auto verdict_for = [](const std::string& type) {
    return verdict_among(
        {"table=1,icmp6,icmp_type=" + type + ",ct_state=+trk+est,actions=output:2", "ipv6,actions=ct(table=1)"});
  };
  EXPECT_EQ(verdict_for("135"), Verdict::kUnreachable);
  EXPECT_EQ(verdict_for("129"), Verdict::kStateful);
}

TEST(ImaginedState, RelatesTcpOnlyThroughAHelper) {
  const std::string rule = "table=1,tcp,ct_state=+trk+rel,actions=output:2";
  EXPECT_EQ(verdict_among({rule, "ip,actions=ct(table=1)"}), Verdict::kUnreachable);
  EXPECT_EQ(verdict_among({rule, "tcp,actions=ct(commit,alg=ftp,table=1)"}), Verdict::kStateful);
}

TEST(ImaginedState, IsNotChangedByCommittingAnInvalidPacket) {
  const auto verdict_for = [](const std::string& type) {
    return verdict_among({"table=1,priority=2,icmp6,icmp_type=" + type + ",actions=ct(commit),output:2",
                          "table=1,priority=1,actions=output:2", "actions=resubmit(,1)"});
  };
  EXPECT_EQ(verdict_for("135"), Verdict::kRedundant);
  EXPECT_EQ(verdict_for("128"), Verdict::kStateful);
}

TEST(ImaginedState, LearnsOnlyFromTheFieldsThatLearnNames) {
  const auto verdict_for = [](const std::string& written) {
    return verdict_among({"priority=2,ip,actions=set_field:1->" + written + ",resubmit(,1)",
                          "priority=1,actions=resubmit(,1)",
                          "table=1,actions=learn(table=2,eth_dst=eth_src,reg1,output:in_port),output:2"});
  };
  EXPECT_EQ(verdict_for("reg0"), Verdict::kRedundant);
  EXPECT_EQ(verdict_for("reg1"), Verdict::kStateful);
}

TEST(ImaginedState, KeepsOverAPauseTheRegistersThatAreReadAfterIt) {
  const auto verdict_for = [](const std::string& written) {
    return verdict_among({"priority=2,ip,actions=set_field:1->" + written + ",resubmit(,1)",
                          "priority=1,actions=resubmit(,1)", "table=1,actions=controller(pause),resubmit(,2)",
                          "table=2,reg1=1,actions=output:2"});
  };
  EXPECT_EQ(verdict_for("reg0"), Verdict::kRedundant);
  EXPECT_EQ(verdict_for("reg1"), Verdict::kStateful);
}

}  // namespace
}  // namespace flowproof::testing
