#include "model/switch_state.h"

#include <fmt/core.h>
#include <gmock/gmock.h>

#include "openflow/text.h"
#include "probe/answers.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

using namespace field;
using ::testing::ElementsAre;
using ::testing::IsEmpty;

constexpr uint8_t kNew = ct::kTracked | ct::kNew;
constexpr uint8_t kLater = ct::kTracked | ct::kEstablished;
constexpr uint8_t kReply = kLater | ct::kReply;
constexpr uint8_t kInvalid = ct::kTracked | ct::kInvalid;

Header packet_of(const std::string& fields) {
  Header packet;
  packet.set(kIpTtl, 64);
  rule_of(fields + ",actions=drop")->match.write_to(packet);
  return packet;
}

Header request(const std::string& protocol = "tcp") {
  const std::string rest = protocol == "icmp" ? "icmp_type=8" : "tp_src=1000,tp_dst=80";
  return in_turn(packet_of(fmt::format("in_port=1,{},nw_src=10.0.0.1,nw_dst=10.0.0.2,{}", protocol, rest)),
                 Turn::kOpening);
}

class Switch {
 public:
  explicit Switch(const std::vector<std::string>& flows) { fill(pipeline, flows); }

  Journey send(const Datagram& packet) { return state_.send(pipeline, packet, {}, 1); }
  // As table 1 sees it.
  Header seen(const Header& packet) { return send({packet}).arrivals.at(0).header; }
  uint64_t state_of(const Header& packet) { return seen(packet).get(kCtState); }
  std::vector<Port> exits(const Header& packet) {
    const Journey passage = send({packet});
    EXPECT_FALSE(passage.run.doubt);
    std::vector<Port> ports;
    for (const Emission& emission : passage.run.emissions) ports.push_back(emission.port);
    return ports;
  }

  Pipeline pipeline;

 private:
  SwitchState state_;
};

// What comes in at port 1 is committed, with these options.
Switch firewall(const std::string& options = "") {
  return Switch({"ip,actions=ct(table=1,zone=7,nat)",
                 fmt::format("table=1,in_port=1,ip,ct_state=+trk+new,actions=ct(commit,zone=7,table=2{})", options),
                 "table=1,priority=0,actions=resubmit(,2)", "table=2,in_port=1,actions=output:2",
                 "table=2,in_port=2,actions=output:1"});
}

Header reply_to(const Header& packet, const Journey& passage) {
  return answer_to(packet, passage.run.emissions.at(0), Turn::kAnswer);
}

TEST(Connections, AreEstablishedOnceTheyHaveAReply) {
  for (const char* protocol : {"tcp", "udp", "icmp"}) {
    Switch one = firewall();
    const Header first = request(protocol);
    const Header reply = reply_to(first, one.send({first}));
    EXPECT_EQ(one.state_of(first), kNew) << protocol;
    EXPECT_EQ(one.state_of(reply), kReply) << protocol;
    EXPECT_EQ(one.state_of(in_turn(first, Turn::kLater)), kLater) << protocol;
    EXPECT_EQ(firewall().state_of(reply), protocol == std::string("udp") ? kNew : kInvalid) << protocol;
  }
}

TEST(Connections, KeepMarksAndLabelsInTheirZone) {
  Switch one = firewall(",exec(set_field:5/7->ct_mark,move:in_port->ct_label[64..79])");
  const Header reply = reply_to(request(), one.send({request()}));
  const Header seen = one.seen(reply);
  EXPECT_EQ(seen.get(kCtMark), 5);
  EXPECT_EQ(seen.get(kCtLabel.part(64, 64)), 1);
  EXPECT_EQ(seen.get(kCtIpSrc), request().get(kIpSrc));
  fill(one.pipeline, {"ip,actions=ct(table=1,zone=8)"});
  EXPECT_EQ(one.state_of(reply), kInvalid);
}

TEST(Connections, ACloneUndoesOnlyTheNatOfItsOwnActions) {
  const std::string nat = "ct(commit,table=2,nat(src=10.0.0.9))";
  const auto is_certain = [&](const std::string& cloned) {
    Switch one({"ip,actions=clone(" + cloned + "),output:2", "table=1,ip,actions=" + nat, "table=2,actions=output:3"});
    return !one.send({request()}).run.doubt;
  };
  EXPECT_TRUE(is_certain(nat));
  EXPECT_FALSE(is_certain("resubmit(,1)"));
}

TEST(Connections, TranslateBothWaysAndInsideErrors) {
  Switch one = firewall(",nat(dst=10.0.0.9:8080)");
  const Header reply = reply_to(request(), one.send({request()}));
  EXPECT_EQ(reply.get(kIpSrc), 0x0a000009);
  EXPECT_EQ(reply.get(kSrcPort), 8080);

  const Journey error = one.send(error_like(reply, {}));
  EXPECT_EQ(error.arrivals.at(0).header.get(kCtState), ct::kTracked | ct::kRelated | ct::kReply | ct::kSourceNat);
  EXPECT_EQ(error.run.emissions.at(0).header.get(kIpSrc), request().get(kIpDst));
  EXPECT_EQ(Tuple::of(error.quoted.at(0)), Tuple::of(request()));

  EXPECT_EQ(Tuple::of(one.seen(reply)), Tuple::of(request()).reversed());
  EXPECT_EQ(Tuple::of(one.seen(in_turn(request(), Turn::kLater))), Tuple::of(reply).reversed());
}

TEST(Connections, AreTurnedRoundByForce) {
  Switch one({"ip,actions=ct(commit,force,table=1)", "table=1,actions=output:2"});
  const Header reply = reply_to(request("udp"), one.send({request("udp")}));
  EXPECT_EQ(one.state_of(reply), kNew);
  EXPECT_EQ(one.seen(reply).get(kCtSrcPort), 80);
}

TEST(Connections, AreInDoubtWhereTheKernelDiffers) {
  Header without_port = request("udp");
  without_port.set(kSrcPort, 0);
  EXPECT_TRUE(firewall().send({without_port}).run.doubt);

  Switch unanswered = firewall();
  unanswered.send({request()});
  EXPECT_TRUE(unanswered.send({in_turn(request(), Turn::kLater)}).run.doubt);

  Switch bare = firewall(",nat");
  EXPECT_TRUE(bare.send({reply_to(request(), bare.send({request()}))}).run.doubt);

  Switch unchanged = firewall(",nat(src)");
  const Header reply = reply_to(request(), unchanged.send({request()}));
  EXPECT_THAT(unchanged.exits(reply), ElementsAre(1));
  fill(unchanged.pipeline, {"table=1,priority=9,ct_state=+dnat,actions=drop"});
  EXPECT_TRUE(unchanged.send({reply}).run.doubt);
}

TEST(Connections, AreMetSixTimesInARowAtMost) {
  for (const int length : {6, 7}) {
    std::vector<std::string> flows{fmt::format("table={},ip,actions=ct(commit),output:2", length)};
    for (int i = 0; i < length; ++i)
      flows.push_back(fmt::format("table={0},ip,actions=ct(table={1},zone={0})", i, i + 1));
    EXPECT_EQ(Switch(flows).send({request()}).run.doubt.has_value(), length == 7);
  }
}

TEST(SwitchState, KeepsEveryChoiceOfASelectGroup) {
  Switch one = firewall();
  one.pipeline.set_group(std::make_shared<const Group>(
      openflow::parse_group("group_id=1,type=select,bucket=actions=ct(commit,zone=7,table=2,nat(dst=10.0.0.8)),"
                            "bucket=actions=ct(commit,zone=7,table=2,nat(dst=10.0.0.9))")));
  fill(one.pipeline, {"table=1,in_port=1,ip,ct_state=+trk+new,actions=group:1"});
  const Journey first = one.send({request()});
  ASSERT_EQ(first.run.choices.size(), 2);
  const Journey reply = one.send({reply_to(request(), first)});
  ASSERT_EQ(reply.arrivals.size(), 2);
  EXPECT_EQ(reply.arrivals[0].header.get(kCtState), kReply | ct::kSourceNat);
  EXPECT_EQ(reply.arrivals[1].header.get(kCtState), kInvalid);
}

TEST(SwitchState, LetsEachRuleOfATieWin) {
  Switch one({"priority=5,ip,actions=resubmit(,1)", "priority=5,tcp,actions=output:2", "priority=1,actions=output:4",
              "table=1,actions=output:2"});
  EXPECT_THAT(one.exits(request()), ElementsAre(2));
  fill(one.pipeline, {"priority=5,in_port=1,actions=output:3"});
  EXPECT_THAT(one.exits(request()), ::testing::UnorderedElementsAre(2, 2, 3));
}

TEST(SwitchState, UsesLearnedRulesFromTheNextPacketOn) {
  Switch one({"actions=learn(table=1,priority=5,eth_dst=eth_src,output:in_port),resubmit(,1)",
              "table=1,priority=5,dl_dst=02:00:00:00:00:01,actions=output:4", "table=1,priority=0,actions=output:3"});
  const Header to_first = packet_of("in_port=2,dl_src=02:00:00:00:00:02,dl_dst=02:00:00:00:00:01");
  EXPECT_THAT(one.exits(to_first), ElementsAre(4));
  EXPECT_THAT(one.exits(packet_of("in_port=1,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02")), ElementsAre(2));
  EXPECT_THAT(one.exits(to_first), ElementsAre(1));
  EXPECT_TRUE(one.send({packet_of("in_port=1,dl_src=02:00:00:00:00:07,dl_dst=02:00:00:00:00:07")}).run.doubt);
}

TEST(SwitchState, HasNormalFloodUntilItKnowsTheAddressOnThatVlan) {
  Switch one({"actions=NORMAL"});
  const std::string to_first = ",dl_src=02:00:00:00:00:02,dl_dst=02:00:00:00:00:01";
  EXPECT_THAT(one.exits(packet_of("in_port=1,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02")),
              ElementsAre(2, 3, 4));
  EXPECT_THAT(one.exits(packet_of("in_port=2" + to_first)), ElementsAre(1));
  EXPECT_THAT(one.exits(packet_of("in_port=2,dl_vlan=5" + to_first)), ElementsAre(1, 3, 4));
  EXPECT_THAT(one.exits(packet_of("in_port=1" + to_first)), IsEmpty());
}

}  // namespace
}  // namespace flowproof::testing
