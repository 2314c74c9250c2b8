// The search and its reduction, on made-up controllers that do arbitrary things.
#include <fmt/core.h>
#include <gtest/gtest.h>

#include "base/random.h"
#include "model/frame.h"
#include "modelcheck/frames.h"
#include "modelcheck/replay.h"
#include "modelcheck/store.h"
#include "openflow/wire.h"

namespace flowproof::check {
namespace {

Outgoing ping(uint64_t from, uint64_t to) {
  Header header;
  header.set(field::kEthType, eth::kIpv4);
  header.set(field::kIpProto, ip::kIcmp);
  header.set(field::kIcmpType, ip::kEchoRequest);
  for (const Slice slice : {field::kEthSrc, field::kIpSrc}) header.set(slice, from);
  for (const Slice slice : {field::kEthDst, field::kIpDst}) header.set(slice, to);
  return {.frame = compose_frame(header), .owed = true};
}

// What it does is a seeded function of its state and the event.
class Arbitrary : public Controller {
 public:
  Arbitrary(uint64_t seed, size_t switches) : seed_(seed), switches_(switches) {}

  std::vector<Reaction> react(Id state, const Event& event) override {
    if (event.kind == Event::Kind::kStart) return {{.state = 1, .timers = {.due = seed_ % 3 == 0}}};
    const bool has_timer = state % 2 == 1 && event.kind != Event::Kind::kTimer;
    const uint64_t destination = event.frame.empty() ? 0 : event.frame[5];
    Random random(seed_, state | destination << 8 | event.port << 16 | event.node << 24);
    Reaction reaction{.state = static_cast<Id>((2 * random.below(3)) + (has_timer ? 1 : 0)),
                      .timers = {.due = has_timer && seed_ % 3 == 0}};
    if (event.kind == Event::Kind::kTimer) reaction.messages.emplace_back(0, flow("delete"));
    if (event.kind != Event::Kind::kPacketIn) return {reaction};

    if (random.chance(0.4)) {
      const std::string rule = fmt::format("add idle_timeout=5,dl_dst=00:00:00:00:00:0{},actions=output:{}",
                                           1 + random.below(2), 1 + random.below(2));
      reaction.messages.emplace_back(random.below(switches_), flow(rule));
    }
    if (random.chance(0.05)) reaction.findings.push_back({.property = "exception", .cause = std::to_string(state)});
    if (random.chance(0.9)) {
      const std::string actions = random.chance(0.85) ? "flood" : "drop";
      reaction.messages.emplace_back(event.node, openflow::encode_packet_out(openflow::kVersion10, event.frame,
                                                                             event.port, actions, event.buffer_id));
    }
    return {reaction};
  }
  std::vector<Outgoing> discover(Id state, size_t host, Place /*place*/) override {
    return {ping(host + 1, state < 2 ? 2 - host : 5 + state)};
  }
  bool same_flow(const Bytes& frame, const Bytes& other) override { return frame == other; }

 private:
  static Bytes flow(const std::string& text) {
    return openflow::encode_flow_mod(text, {.version = openflow::kVersion10});
  }

  uint64_t seed_;
  size_t switches_;
};

// Its state depends on the order in which different actors do things.
class OrderWatcher : public Watcher {
 public:
  explicit OrderWatcher(uint32_t kinds) : kinds_(kinds) {}

  Interests interests() const override { return {.kinds = kinds_}; }
  Verdict observe(Id state, const Catalog& /*catalog*/, const std::vector<Observation>& observations) override {
    const auto next = static_cast<Id>(((state * 3) + observations.front().node + 1) % 7);
    return {next, {{.property = "order", .cause = fmt::format("{} to {}", state, next)}}};
  }
  Verdict inspect(Id state, const Catalog& /*catalog*/, const View& /*view*/, bool /*quiet*/) override {
    return {state};
  }

 private:
  uint32_t kinds_;
};

Scenario line_of(size_t switches, size_t pings) {
  Scenario scenario{.version = openflow::kVersion10};
  for (size_t node = 0; node < switches; ++node) {
    scenario.topology.switches.push_back(fmt::format("s{}", node + 1));
    if (node > 0) scenario.topology.links.push_back({{node - 1, static_cast<Port>(node == 1 ? 2 : 3)}, {node, 2}});
  }
  scenario.hosts = {
      {.name = "h1", .mac = 1, .ip = 1, .places = {{0, 1}}, .script = std::vector(pings, ping(1, 2))},
      {.name = "h2", .mac = 2, .ip = 2, .places = {{switches - 1, static_cast<Port>(switches == 1 ? 2 : 1)}}}};
  scenario.properties.set();
  return scenario;
}

Scenario arbitrary_scenario(Random& random) {
  const size_t switches = 1 + random.below(3);
  const bool is_ring = switches == 3 && random.chance(0.3);
  Scenario scenario = line_of(switches, is_ring || random.chance(0.3) ? 1 : 2);
  if (is_ring) scenario.topology.links.push_back({{0, 3}, {2, 3}});
  if (switches == 1 || (!is_ring && scenario.hosts[0].script.size() == 1)) {
    scenario.hosts[random.below(2)].discovered = 1;
    scenario.mishaps.losses = random.below(4) == 0 ? 1 : 0;
  }
  scenario.hosts[0].burst = random.below(4) == 0 ? 1 : 0;
  scenario.buffers = random.chance(0.7);
  scenario.mishaps.expiries = random.below(2);
  scenario.properties[static_cast<size_t>(Property::kNoControllerInvolved)] = random.chance(0.5);
  return scenario;
}

// The plain twin of the search, which also keeps what the reduction promises to keep.
struct Census {
  std::set<State> states;
  std::set<State> quiet;
  std::set<Id> findings;

  Census(Model& model, bool reduces) {
    Moves moves;
    for (std::vector<State> open{model.initial()}; !open.empty();) {
      const State state = open.back();
      open.pop_back();
      if (!states.insert(state).second) continue;
      if (model.is_quiet(state)) quiet.insert(state);
      model.enabled(state, moves);
      if (reduces) reduce(model, state, moves);
      Transitions transitions;
      for (const Move& move : moves) model.make(state, move, transitions);
      for (const Transition& transition : transitions) {
        findings.insert(transition.findings.begin(), transition.findings.end());
        open.push_back(transition.state);
      }
    }
  }
};

std::set<std::string> causes(const SearchResult& result) {
  std::set<std::string> all;
  for (const Counterexample& one : result.violations) all.insert(one.finding.property + " " + one.finding.cause);
  return all;
}

TEST(CheckReduction, KeepsEveryQuietStateAndEveryViolation) {
  using enum Observation::Kind;
  std::set<std::string> violated;
  size_t compared = 0;
  size_t pruned = 0;
  for (uint64_t seed = 0; seed < 150; ++seed) {
    SCOPED_TRACE(seed);
    Random random(seed);
    const Scenario scenario = arbitrary_scenario(random);
    Arbitrary controller(seed, scenario.topology.switches.size());
    OrderWatcher watcher(1U << static_cast<int>(random.pick(std::array{kReceived, kSent, kRuleAdded, kHandling})));
    Model model(scenario, controller, seed % 4 == 0 ? &watcher : nullptr);
    const SearchResult without = search(model, {.reduces = false, .finds_all = true, .max_states = 15000});
    if (!without.exhausted) continue;
    ++compared;
    const Census full(model, false);
    const Census reduced(model, true);
    ASSERT_EQ(reduced.quiet, full.quiet);
    ASSERT_EQ(reduced.findings, full.findings);

    const SearchResult with = search(model, {.finds_all = true});
    ASSERT_EQ(causes(with), causes(without));
    ASSERT_EQ(with.states, reduced.states.size());
    ASSERT_EQ(without.states, full.states.size());
    for (const Counterexample& one : with.violations) violated.insert(one.finding.property);
    pruned += static_cast<size_t>(with.states < without.states);
  }
  EXPECT_GE(compared, 100U);
  EXPECT_EQ(violated.size(), kPropertyNames.size() + 2) << "some property was never put to the test";
  EXPECT_GT(pruned, compared / 2);
}

TEST(CheckSearch, GivesTheSameResultOnAnyNumberOfThreads) {
  const auto run = [](unsigned threads) {
    Arbitrary controller(1, 2);
    Model model(line_of(2, 4), controller);
    return search(model, {.reduces = false, .finds_all = true, .threads = threads, .max_states = 60'000});
  };
  const SearchResult one = run(1);
  const SearchResult three = run(3);
  ASSERT_GT(one.states, 30'000U);
  EXPECT_EQ(three.states, one.states);
  EXPECT_EQ(three.transitions, one.transitions);
  EXPECT_TRUE(std::ranges::equal(three.violations, one.violations, {}, &Counterexample::moves, &Counterexample::moves));
}

TEST(CheckReplay, ShortensARandomWalkToTheShortestWay) {
  size_t shortened = 0;
  for (uint64_t seed = 0; seed < 12; ++seed) {
    Arbitrary controller(seed, 2);
    Model model(line_of(2, 2), controller);
    const SearchResult walked = search(model, {.strategy = Strategy::kRandomWalks, .finds_all = true, .walks = 20});
    EXPECT_FALSE(walked.is_complete());
    for (const Counterexample& found : walked.violations) {
      const Counterexample best = minimised(model, found, {});
      const SearchResult broad = search(model, {.reduces = false, .only = &found.finding});
      ASSERT_TRUE(best.is_shortest);
      ASSERT_EQ(best.moves.size(), broad.violations.at(0).moves.size());
      const Replay played = replay(model, best.moves, &best.finding);
      ASSERT_EQ(played.violation, best.finding);
      ASSERT_EQ(played.steps.size(), best.moves.size());
      shortened += static_cast<size_t>(best.moves.size() < found.moves.size());
    }
  }
  EXPECT_GT(shortened, 5U);
}

TEST(CheckStore, TellsStatesApartAndGivesThemBack) {
  for (const size_t width : {4, 7, 17, 70}) {
    Random random(width);
    Store store(width);
    std::map<State, Id> plain;
    Store::Tree tree;
    State state(width);
    for (int i = 0; i < 3000; ++i) {
      state[random.below(width)] = random.below(5);
      const auto [entry, is_new] = plain.try_emplace(state, plain.size());
      ASSERT_EQ(store.add(store.pack(state, tree), 0), is_new);
      store.unpack(entry->second, tree, state);
      ASSERT_EQ(state, entry->first);
    }
  }
}

TEST(CheckFrames, AreRewrittenAsIfComposedAnew) {
  using namespace field;
  Random random(1);
  const Bytes payload{1, 2, 3};
  for (int i = 0; i < 300; ++i) {
    Header header;
    header.set(kEthType, eth::kIpv4);
    header.set(kIpProto, random.pick(std::array{ip::kTcp, ip::kUdp}));
    const Bytes before = compose_frame(header, payload);
    for (const Slice slice : {kEthSrc, kEthDst, kIpSrc, kIpDst, kSrcPort, kDstPort, kIpTtl, kIpTos}) {
      if (random.chance(0.5)) header.set(slice, random.next());
    }
    if (random.chance(0.5)) header.set(kVlanTci, 0x1000 | random.below(4096));
    ASSERT_EQ(to_hex(rewritten(before, header)), to_hex(compose_frame(header, payload)));
  }
}

}  // namespace
}  // namespace flowproof::check
