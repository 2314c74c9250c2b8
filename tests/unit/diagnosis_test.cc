#include "probe/diagnosis.h"

#include <gtest/gtest.h>

#include "network/event.h"
#include "openflow/text.h"
#include "support/tables.h"

namespace flowproof::testing {
namespace {

void probe_to_the_end(Diagnosis& diagnosis, const Pipeline& real, size_t batch) {
  for (int round = 0; round < 300; ++round) {
    const std::vector<Observation> probes = diagnosis.next_probes(batch);
    if (probes.empty()) return;
    for (const Observation& probe : probes) diagnosis.observe(probe.packet, probe.vantage, fate_in(real, probe.packet));
  }
  FAIL() << "the diagnosis does not end";
}

std::string listing(const Pipeline& pipeline) {
  std::string text;
  for (const Rule* rule : pipeline.rules()) text += to_text(*rule) + "\n";
  return text;
}

Prober prober_of(const Pipeline& pipeline) { return {pipeline, {Vantage{.in_ports = {1, 2, 3, 4}}}}; }

std::vector<std::string> findings(const std::vector<std::string>& flows, const std::vector<std::string>& damage) {
  Pipeline intended;
  Pipeline real;
  fill(intended, flows);
  fill(real, flows);
  fill(real, damage);
  Diagnosis diagnosis(prober_of(intended), Diagnosis::Scope::kEverything, 1);
  probe_to_the_end(diagnosis, real, SIZE_MAX);
  std::vector<std::string> names;
  for (const RuleFault& fault : diagnosis.faults()) {
    names.push_back(std::string(name_of(fault.kind)) + " " + std::to_string(fault.rule->priority));
  }
  std::ranges::sort(names);
  return names;
}

TEST(Diagnosis, TellsTheKindsOfFaultApart) {
  const std::vector<std::string> flows{"priority=40,tcp,tp_dst=22,actions=drop",
                                       "priority=30,ip,nw_dst=10.1.0.0/16,actions=output:1",
                                       "priority=20,ip,nw_src=10.2.0.0/16,actions=output:2",
                                       "priority=15,udp,actions=output:3", "priority=10,ip,actions=output:4"};
  using Names = std::vector<std::string>;
  EXPECT_EQ(findings(flows, {}), Names());
  EXPECT_EQ(findings(flows, {"delete udp"}), Names{"missing 15"});
  EXPECT_EQ(findings(flows, {"modify udp,actions=output:1,output:2"}), Names{"wrong_action 15"});
  for (const std::string port : {"2", "3", "4"}) {
    EXPECT_EQ(findings({"priority=1,ip,actions=output:1"}, {"modify ip,actions=output:" + port}),
              Names{"wrong_action 1"});
  }
  EXPECT_EQ(findings(flows, {"priority=35,ip,nw_src=10.2.0.0/16,actions=output:2"}), Names{"priority 30"});
  EXPECT_EQ(findings(flows, {"delete udp", "delete ip,nw_src=10.2.0.0/16"}), (Names{"missing 15", "missing 20"}));
}

TEST(Diagnosis, RecoversRandomTablesWithMissingAndSwappedRules) {
  for (uint64_t seed = 0; seed < 2000; ++seed) {
    SCOPED_TRACE(seed);
    Random random(seed);
    Pipeline intended;
    fill(intended, random_flows(random, 2 + random.below(14)));
    std::vector<Rule> damaged;
    for (const Rule* rule : intended.rules()) damaged.push_back(*rule);
    for (size_t faults = random.below(5); faults > 0 && damaged.size() > 1; --faults) {
      const size_t one = random.below(damaged.size());
      random.chance(0.5) ? void(damaged.erase(damaged.begin() + static_cast<ptrdiff_t>(one)))
                         : std::swap(damaged[one].priority, damaged[random.below(damaged.size())].priority);
    }
    Pipeline real;
    real.ports = intended.ports;
    for (const Rule& rule : damaged) real.insert(std::make_shared<const Rule>(rule));

    Diagnosis diagnosis(prober_of(intended), Diagnosis::Scope::kEverything, seed);
    ASSERT_NO_FATAL_FAILURE(probe_to_the_end(diagnosis, real, seed % 4 == 0 ? 1 : SIZE_MAX));
    Pipeline recovered;
    recovered.ports = intended.ports;
    for (const RecoveredRule& one : diagnosis.recovered()) {
      if (one.status != RecoveredRule::Status::kMissing) recovered.insert(std::make_shared<const Rule>(one.actual));
    }
    std::set<const Rule*> named;
    for (const RuleFault& fault : diagnosis.faults()) {
      named.insert(fault.rule.get());
      for (const SharedRule& rule : fault.also_affects) named.insert(rule.get());
      // Nothing false: the rule matches a packet that goes wrong, and does not get it.
      const Header& witness = fault.witness.packet;
      ASSERT_NE(fate_in(real, witness), fate_in(intended, witness));
      ASSERT_TRUE(fault.rule->match.matches(witness));
      const Rule* taker = interpret(real, witness).steps[0].rule;
      ASSERT_TRUE(taker == nullptr || taker->actions != fault.rule->actions) << to_text(*fault.rule);
    }
    for (const Header& packet : every_packet()) {
      const Fate fate = fate_in(real, packet);
      ASSERT_EQ(fate_in(recovered, packet), fate) << openflow::header_text(packet) << "\nreal:\n"
                                                  << listing(real) << "recovered:\n"
                                                  << listing(recovered);
      if (fate == fate_in(intended, packet)) continue;
      ASSERT_TRUE(named.contains(interpret(intended, packet).steps[0].rule))
          << "a rule that loses packets goes unnamed";
    }
  }
}

}  // namespace
}  // namespace flowproof::testing
