#include "probe/sequence_search.h"

#include <gmock/gmock.h>

#include "model/tuple.h"
#include "openflow/text.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

using namespace field;
using ::testing::Contains;

class Sequences {
 public:
  explicit Sequences(const std::vector<std::string>& flows, unsigned threads = 1) {
    fill(pipeline_, flows);
    const Prober prober(pipeline_, open_vantages(pipeline_));
    std::vector<Header> known;
    for (const Rule* one : pipeline_.rules()) {
      if (const std::optional<Probe> probe = prober.decide({.rule = one}).probe) known.push_back(probe->packet);
    }
    search = std::make_unique<SequenceSearch>(pipeline_, prober.vantages(), known, threads);
  }

  const Rule& rule(const std::string& entry) const { return *pipeline_.find(*rule_of(entry + ",actions=drop")); }
  std::shared_ptr<const SequenceProbe> find(const std::string& entry) const {
    Random random(1);
    return search->find(rule(entry), nullptr, random);
  }

  std::unique_ptr<SequenceSearch> search;

 private:
  Pipeline pipeline_;
};

// Port 1 may open UDP connections to port 2, and port 2 only to the web server behind port 1.
const std::vector<std::string> kFirewall{
    "ip,actions=ct(table=1)",
    "table=1,priority=9,ct_state=+inv+trk,actions=drop",
    "table=1,priority=8,ct_state=+rel+trk,in_port=2,actions=output:1",
    "table=1,priority=7,ct_state=+est+rpl+trk,in_port=2,actions=output:1",
    "table=1,priority=7,ct_state=+est+rpl+trk,tcp,in_port=1,actions=output:2,output:3",
    "table=1,priority=6,ct_state=+est-rpl+trk,tcp,in_port=2,tp_dst=80,actions=output:1",
    "table=1,priority=5,ct_state=+new+trk,tcp,in_port=2,tp_dst=80,actions=ct(commit),output:1",
    "table=1,priority=4,ct_state=+new+trk,udp,in_port=1,actions=ct(commit),output:2",
    "table=1,priority=3,ct_state=+est+trk,ct_mark=1,actions=output:4",
    "table=1,priority=0,in_port=1,actions=output:2"};

TEST(SequenceSearch, ShowsAReplyRuleByARequestAndItsReply) {
  const auto found = Sequences(kFirewall).find("table=1,priority=7,ct_state=+est+rpl+trk,in_port=2");
  ASSERT_TRUE(found);
  ASSERT_EQ(found->before.size(), 1);
  EXPECT_EQ(Tuple::of(found->probe.packet), Tuple::of(found->before[0].header).reversed());
  EXPECT_EQ(found->probe.present.emissions.at(0).port, 1);
  EXPECT_TRUE(found->probe.absent.emissions.empty());
}

TEST(SequenceSearch, OpensAConnectionThatThePolicyLetsIn) {
  const auto found = Sequences(kFirewall).find("table=1,priority=7,ct_state=+est+rpl+trk,tcp,in_port=1");
  ASSERT_TRUE(found);
  EXPECT_EQ(found->before.at(0).header.get(kDstPort), 80);
}

TEST(SequenceSearch, TakesThreePacketsForALaterOne) {
  const auto found = Sequences(kFirewall).find("table=1,priority=6,ct_state=+est-rpl+trk,tcp,in_port=2,tp_dst=80");
  ASSERT_TRUE(found);
  EXPECT_EQ(found->before.size(), 2);
  EXPECT_EQ(found->probe.packet.get(kTcpFlags), ip::kAck);
}

TEST(SequenceSearch, QuotesTheRequestInARelatedError) {
  const auto found = Sequences(kFirewall).find("table=1,priority=8,ct_state=+rel+trk,in_port=2");
  ASSERT_TRUE(found && found->quoted);
  EXPECT_TRUE(Tuple::of(found->probe.packet).is_error());
  EXPECT_EQ(found->before.size(), 1);
  EXPECT_EQ(found->quoted_present, std::vector{*found->quoted});
}

TEST(SequenceSearch, NeedsNothingBeforeAnInvalidPacket) {
  const auto found = Sequences(kFirewall).find("table=1,priority=9,ct_state=+inv+trk");
  ASSERT_TRUE(found);
  EXPECT_TRUE(found->before.empty());
}

TEST(SequenceSearch, ShowsACommitByTheReply) {
  const auto found = Sequences(kFirewall).find("table=1,priority=4,ct_state=+new+trk,udp,in_port=1");
  ASSERT_TRUE(found);
  EXPECT_EQ(found->probe.packet.get(kInPort), 2);
}

TEST(SequenceSearch, FindsNothingForAMarkThatNoRuleSets) {
  EXPECT_FALSE(Sequences(kFirewall).find("table=1,priority=3,ct_state=+est+trk,ct_mark=1"));
}

TEST(SequenceSearch, HasAConnectionMarkedFirst) {
  const std::string entry = "table=1,priority=9,ct_state=+est+rpl+trk,ct_mark=1";
  const auto found =
      Sequences({"ip,actions=ct(table=1)", entry + ",actions=drop",
                 "table=1,priority=5,ct_state=+est-rpl+trk,ip,in_port=3,actions=ct(commit,exec(set_field:1->ct_mark))",
                 "table=1,priority=4,ct_state=+new+trk,ip,in_port=1,actions=ct(commit),output:2",
                 "table=1,priority=3,ct_state=+est+trk,actions=output:4"})
          .find(entry);
  ASSERT_TRUE(found);
  ASSERT_EQ(found->before.size(), 3);
  EXPECT_EQ(found->before[2].header.get(kInPort), 3);
}

TEST(SequenceSearch, SharesASequenceOnlyWithRulesThatItShows) {
  const Sequences sequences(kFirewall);
  const auto found = sequences.find("table=1,priority=7,ct_state=+est+rpl+trk,in_port=2");
  const Rule& commit = sequences.rule("table=1,priority=4,ct_state=+new+trk,udp,in_port=1");
  ASSERT_TRUE(found);
  EXPECT_THAT(sequences.search->rules_on(*found), Contains(&commit));
  EXPECT_TRUE(sequences.search->retry(commit, *found));
  EXPECT_FALSE(sequences.search->retry(sequences.rule("table=1,priority=9,ct_state=+inv+trk"), *found));
}

TEST(SequenceSearch, DoesNotDependOnThreads) {
  const std::string entry = "table=1,priority=7,ct_state=+est+rpl+trk,tcp,in_port=1";
  EXPECT_EQ(Sequences(kFirewall, 1).find(entry)->before, Sequences(kFirewall, 3).find(entry)->before);
}

TEST(SequenceSearch, ShowsALearnActionByAPacketThatUsesItsRule) {
  const auto found = Sequences({"priority=2,in_port=1,actions=learn(table=1,eth_dst=eth_src,output:in_port),output:2",
                                "priority=1,in_port=1,actions=output:2", "priority=0,actions=resubmit(,1)",
                                "table=1,priority=0,actions=output:4"})
                         .find("priority=2,in_port=1");
  ASSERT_TRUE(found);
  EXPECT_EQ(found->probe.packet.get(kEthDst), found->before.at(0).header.get(kEthSrc));
  EXPECT_EQ(found->probe.present.emissions.at(0).port, 1);
}

TEST(SequenceSearch, TeachesNormalTheDestinationFirst) {
  const std::string entry = "priority=2,dl_dst=02:00:00:00:00:01";
  const auto found = Sequences({entry + ",actions=drop", "priority=1,actions=NORMAL"}).find(entry);
  ASSERT_TRUE(found);
  EXPECT_EQ(found->before.at(0).header.get(kEthSrc), 0x020000000001);
  EXPECT_EQ(found->probe.absent.emissions.size(), 1);
}

}  // namespace
}  // namespace flowproof::testing
