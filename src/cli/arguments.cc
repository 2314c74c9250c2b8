#include <CLI/CLI.hpp>
#include <functional>

#include "base/error.h"
#include "cli/commands.h"
#include "cli/terminal.h"

namespace flowproof::cli {
namespace {

using Action = std::function<int()>;

// Adds a command whose options `declare` spells out. If it is the one given, `chosen` is set to run it.
template <class Options, class Declare>
CLI::App* add_command(CLI::App& parent, Action& chosen, const char* name, const char* summary,
                      int (*run)(const Options&), const Declare& declare) {
  const auto options = std::make_shared<Options>();
  CLI::App* command = parent.add_subcommand(name, summary);
  command->preparse_callback([command, options, declare](size_t) { declare(*command, *options); });
  command->callback([&chosen, options, run] { chosen = [options, run] { return run(*options); }; });
  return command;
}

void add_json_flag(CLI::App& command, bool& json) { command.add_flag("--json", json, "Print one JSON document"); }

void declare_probes(CLI::App& command, ProbesOptions& options) {
  command.add_option("FILE", options.file, "Flows as ovs-ofctl dumps or takes them; - for standard input")->required();
  command.add_option("--groups", options.groups, "A file of groups, if FILE does not hold them")->type_name("FILE");
  command.add_option("--ports", options.ports, "The switch's ports, as 1-8,10 (default: those named, and one more)");
  command.add_option("--miss", options.miss, "What a table miss does")->check(CLI::IsMember({"drop", "controller"}))->capture_default_str();
  command.add_option("--seed", options.seed, "Picks among the possible probes")->capture_default_str();
  command.add_option("--threads", options.threads, "Default: one for each core")->check(CLI::Range(1, 1024));
  command.add_option("--budget", options.budget, "Steps of search for each rule, before it is a timeout")->check(CLI::PositiveNumber);
  command.add_option("--pcap", options.pcap, "Write the probes to this capture file")->type_name("OUT");
  command.add_flag("--all", options.all, "List provable rules too, with their probes");
  add_json_flag(command, options.json);
}

void declare_colors(CLI::App& command, ColorsOptions& options) {
  command.add_option("TOPOLOGY", options.topology, "links.txt, GraphML or Rocketfuel weights")->required();
  command.add_option("--fields", options.fields, "Header fields reserved for probes")->check(CLI::Range(1, 2))->capture_default_str();
  add_json_flag(command, options.json);
}

}  // namespace

int run(int argc, char** argv) {
  CLI::App app("Proves that an OpenFlow network does what its controller asked.", "flowproof");
  app.set_version_flag("--version", "flowproof " FLOWPROOF_VERSION);
  app.require_subcommand(1);
  app.footer("Exit status: 0 nothing found, 1 a fault found, 2 trouble.");
  Action chosen;
  add_command(app, chosen, "probes", "Find a probe for each rule of a flow dump, or say why there is none", run_probes, declare_probes);
  add_command(app, chosen, "colors", "Find the fewest tag values that a topology needs", run_colors, declare_colors);
  try {
    app.parse(argc, argv);
    return chosen();
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? kNothingFound : kTrouble;
  } catch (const std::bad_alloc&) {
    warn("out of memory");
  } catch (const std::exception& error) {
    warn(error.what());
  }
  return kTrouble;
}

}  // namespace flowproof::cli
