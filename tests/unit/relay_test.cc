#include <gtest/gtest.h>

#include "support/simulation.h"

namespace flowproof::testing {
namespace {

using namespace std::chrono_literals;

class RelayTest : public ::testing::Test {
 protected:
  RelayTest() {
    relay.from_switch(message_of(0, 1), now);
    relay.from_controller(message_of(0, 1), now);
    relay.to_switch.clear();
    relay.to_controller.clear();
  }
  void change_and_barrier(uint32_t xid) {
    relay.from_controller(openflow::encode_flow_mod("ip,actions=drop", {}), now);
    relay.from_controller(message_of(20, xid), now);
    relay.from_switch(message_of(21, xid), now);
  }

  Time now = Time() + 1h;
  Relay relay{1, {}, StampKey()};
};

TEST_F(RelayTest, PassesUnknownMessagesWholeHoweverTheyAreCut) {
  const Bytes message = message_of(200, 7, Bytes(300, 9));
  for (const uint8_t byte : message) {
    ASSERT_TRUE(relay.from_controller(Bytes{byte}, now));
    ASSERT_TRUE(relay.from_switch(Bytes{byte}, now));
  }
  EXPECT_EQ(relay.to_switch, message);
  EXPECT_EQ(relay.to_controller, message);
}

TEST_F(RelayTest, RefusesALengthThatNoMessageHas) {
  EXPECT_FALSE(relay.from_switch(Bytes{4, 2, 0, 7, 0, 0, 0, 0}, now));
}

TEST_F(RelayTest, HoldsAReplyUntilItsChangesAreConfirmed) {
  change_and_barrier(5);
  change_and_barrier(6);
  EXPECT_TRUE(relay.to_controller.empty());
  relay.obey({.kind = Order::Kind::kConfirmed, .sequence = 1}, now);
  EXPECT_EQ(relay.to_controller, message_of(21, 5));
}

TEST_F(RelayTest, LaterChangesDoNotExtendAHold) {
  change_and_barrier(5);
  now += 3s;
  change_and_barrier(6);
  relay.tick(now + 999ms);
  EXPECT_TRUE(relay.to_controller.empty());
  relay.tick(now + 1s);
  EXPECT_EQ(relay.to_controller, message_of(21, 5));
}

TEST_F(RelayTest, AControllerMayUseTheXidsThatWeUse) {
  Bytes own = message_of(20, token::kFirstFree);
  relay.obey({.kind = Order::Kind::kSend, .message = own}, now);
  own = std::exchange(relay.to_switch, {});
  relay.from_controller(own, now);
  const uint32_t alias = openflow::xid_of(relay.to_switch);
  ASSERT_NE(alias, openflow::xid_of(own));
  relay.from_switch(message_of(21, openflow::xid_of(own)), now);
  EXPECT_TRUE(relay.to_controller.empty());
  relay.from_switch(message_of(21, alias), now);
  EXPECT_EQ(relay.to_controller, message_of(21, openflow::xid_of(own)));
}

}  // namespace
}  // namespace flowproof::testing
