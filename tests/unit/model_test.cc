#include <fmt/core.h>
#include <gtest/gtest.h>

#include "model/frame.h"
#include "openflow/five_tuple.h"
#include "openflow/text.h"
#include "probe/draw.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

std::string wide_match(Random& random) {
  std::string match = random.pick(std::array{"tcp", "udp", "sctp"});
  for (const char* name : {"nw_src", "nw_dst"}) {
    match += fmt::format(",{}=10.{}.{}.7/{}", name, random.below(4), random.below(256), random.below(33));
  }
  if (random.chance(0.5))
    match += fmt::format(",tp_dst={}/{}", random.below(65536), random.chance(0.5) ? 0xffff : 0xff00);
  if (random.chance(0.3)) match += fmt::format(",in_port={}", 1 + random.below(9));
  if (random.chance(0.3)) match += fmt::format(",dl_vlan={}", random.below(4096));
  return match;
}

TEST(Classifier, FindsWhatAScanFindsAsRulesComeAndGo) {
  Random random(1);
  Pipeline pipeline;
  std::vector<const Rule*> rules;
  for (int i = 0; i < 3000; ++i) {
    const SharedRule rule = rule_of(fmt::format("priority={},{},actions=drop", i, wide_match(random)));
    if (i % 10 == 0) {
      std::vector<const Rule*> scanned;
      std::copy_if(rules.rbegin(), rules.rend(), std::back_inserter(scanned),
                   [&](const Rule* other) { return other->match.overlaps(rule->match); });
      ASSERT_EQ(pipeline.table(0).overlapping(Cube(rule->match)), scanned);
    }
    pipeline.insert(rule);
    rules.push_back(rule.get());
    if (!random.chance(0.3)) continue;
    const auto gone = rules.begin() + static_cast<ptrdiff_t>(random.below(rules.size()));
    pipeline.erase(*gone);
    rules.erase(gone);
  }
}

TEST(FiveTuple, PrintsAsTheLibraryDoes) {
  Random random(1);
  for (int i = 0; i < 2000; ++i) {
    const Match match = rule_of(wide_match(random) + ",actions=drop")->match;
    std::string text;
    ASSERT_TRUE(openflow::print_five_tuple(match, text));
    ASSERT_EQ(text, openflow::library_match_text(match));
  }
}

TEST(Frame, ReadsBackAsItWasComposed) {
  Random random(1);
  for (const char* kind : {"tcp", "udp", "sctp", "icmp", "arp", "tcp6", "udp6", "sctp6", "icmp6", "dl_vlan=9,udp",
                           "icmp6,icmp_type=135,nd_target=::5", "mpls,mpls_label=17", "dl_type=0x88b5"}) {
    const Match match = rule_of(fmt::format("{},actions=drop", kind))->match;
    for (int i = 0; i < 50; ++i) {
      const Header packet = draw_packet(Cube(match), {.in_ports = {1}}, random, true).value_or(Header());
      const Bytes frame = compose_frame(packet);
      ASSERT_EQ(parse_frame(frame), as_parsed(packet)) << kind;
      ASSERT_TRUE(match.matches(as_parsed(packet))) << kind;
      const size_t cut = random.below(frame.size());
      ASSERT_EQ(parse_frame(ByteView(frame).first(cut)).has_value(), cut >= 14);
    }
  }
}

std::string after(const std::string& command) {
  Pipeline pipeline;
  fill(pipeline, {"cookie=1,priority=3,tcp,actions=output:1", "cookie=2,priority=2,ip,actions=output:2",
                  "table=1,priority=1,udp,actions=output:2"});
  const auto listing = [&] {
    std::string text;
    for (const Rule* rule : pipeline.rules()) text += fmt::format("{} {};", rule->priority, rule->actions->text);
    return text;
  };
  const std::string before = listing();
  const Delta delta = apply(pipeline, openflow::parse_flow(command));
  std::string result = listing();
  undo(pipeline, delta);
  EXPECT_EQ(listing(), before);
  return result;
}

TEST(Command, SelectsRulesByTheSpecification) {
  EXPECT_EQ(after("delete ip"), "");
  EXPECT_EQ(after("delete table=0,ip"), "1 output:2;");
  EXPECT_EQ(after("delete tcp,tp_dst=1"), "3 output:1;2 output:2;1 output:2;");
  EXPECT_EQ(after("delete_strict priority=2,ip"), "3 output:1;1 output:2;");
  EXPECT_EQ(after("delete_strict priority=3,ip"), "3 output:1;2 output:2;1 output:2;");
  EXPECT_EQ(after("delete cookie=1/1"), "2 output:2;1 output:2;");
  EXPECT_EQ(after("delete out_port=2"), "3 output:1;");
  EXPECT_EQ(after("modify table=0,ip,actions=drop"), "3 drop;2 drop;1 output:2;");
  EXPECT_EQ(after("modify_strict table=0,priority=2,ip,actions=drop"), "3 output:1;2 drop;1 output:2;");
  EXPECT_EQ(after("add priority=3,tcp,actions=drop"), "3 drop;2 output:2;1 output:2;");
}

TEST(Command, DeletingAGroupDeletesTheRulesThatUseIt) {
  Pipeline pipeline;
  const Group group = openflow::parse_group("group_id=1,type=all,bucket=output:1,bucket=output:2");
  apply(pipeline, GroupCommand{.group = group});
  EXPECT_TRUE(apply(pipeline, GroupCommand{.group = group}).empty());
  fill(pipeline, {"tcp,actions=group:1", "udp,actions=output:1"});
  EXPECT_EQ(apply(pipeline, GroupCommand{.kind = GroupCommand::Kind::kDelete, .group = group}).rules.size(), 1);
  EXPECT_EQ(pipeline.size(), 1);
}

}  // namespace
}  // namespace flowproof::testing
