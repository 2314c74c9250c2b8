// How long one rule change takes to refresh the probes of a table: bench_refresh FLOWS
#include <fmt/core.h>

#include "base/time.h"
#include "openflow/dump.h"
#include "probe/probe_set.h"

namespace flowproof {
namespace {

void measure(const std::string& path) {
  const openflow::SwitchDump dump = openflow::read_dump(read_input(path)).switches.at(0);
  Pipeline pipeline;
  openflow::load_dump(dump, pipeline);
  for (const Port port : named_ports(dump.rules, dump.groups)) pipeline.ports[port] = {};
  ProbeSet probes(Prober(pipeline, open_vantages(pipeline)));
  probes.refresh();

  Random random(1);
  std::vector<double> micros;
  for (int i = 0; i < 300; ++i) {
    const Rule& rule = *random.pick(dump.rules);
    for (const auto kind : {FlowCommand::Kind::kDelete, FlowCommand::Kind::kAdd}) {
      const Time start = std::chrono::steady_clock::now();
      probes.note(apply(pipeline, FlowCommand{.kind = kind, .rule = rule, .filter = {.strict = true}}));
      probes.refresh();
      micros.push_back(1000 * to_milliseconds(std::chrono::steady_clock::now() - start));
    }
  }
  std::ranges::sort(micros);
  fmt::print("median {:.0f} us, 99th percentile {:.0f} us\n", micros[micros.size() / 2],
             micros[micros.size() * 99 / 100]);
}

}  // namespace
}  // namespace flowproof

int main(int argc, char** argv) {
  try {
    for (int i = 1; i < argc; ++i) flowproof::measure(argv[i]);
  } catch (const std::exception& error) {
    (void)std::fputs(error.what(), stderr);
    return 2;
  }
}
