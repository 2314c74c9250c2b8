#include "cli/arguments.h"

#include "base/error.h"
#include "cli/terminal.h"

namespace flowproof::cli {

void add_json_flag(CLI::App& command, bool& json) { command.add_flag("--json", json, "Print one JSON document"); }

void declare_tls(CLI::App& command, LiveOptions& options) {
  command.add_option("--private-key", options.private_key, "For ssl: and pssl:")->check(CLI::ExistingFile);
  command.add_option("--certificate", options.certificate, "For ssl: and pssl:")->check(CLI::ExistingFile);
  command.add_option("--ca-cert", options.ca_certificate, "The authority that peers' certificates must be signed by")
      ->check(CLI::ExistingFile);
}

void declare_live(CLI::App& command, LiveOptions& options) {
  command.add_option("--links", options.links, "A topology file (default: discover the links)")->type_name("FILE");
  command
      .add_option(
          "--tag", options.tags,
          "A field to mark probes with: dscp (default), vlan, pcp or src-mac, optionally =VALUES; may be repeated")
      ->allow_extra_args(false);
  command.add_option("--fields", options.fields, "2: only the intended neighbour returns a probe")
      ->check(CLI::Range(1, 2))
      ->capture_default_str();
  command.add_option("--filter-tag", options.filter_tag, "With --fields 2, the field that names the probed switch")
      ->capture_default_str();
  command.add_flag("--allow-host-ports", options.allow_host_ports, "Let probes leave toward hosts");
  command.add_flag("--allow-conntrack", options.allow_conntrack, "Let probes leave entries in the connection tracker");
  command.add_flag("--no-priority", options.no_priority, "Do not probe the overlaps of rules");
  command.add_flag("--repair", options.repair, "Install faulty rules again");
  command.add_option("--seed", options.seed, "Makes the probes' headers repeatable");
  declare_tls(command, options);
  add_json_flag(command, options.json);
}

void declare_local(CLI::App& command, LiveOptions& options) {
  command.add_flag("--local", options.local,
                   "Find this machine's bridges, and probe them through their ports (needs root)");
  command.add_option("--bridge", options.bridges, "With --local: only this bridge; may be repeated")
      ->type_name("NAME")
      ->allow_extra_args(false);
  command.add_option("--expect", options.expect, "Prove DIR/NAME.flows, not the switch's own dump")->type_name("DIR");
  command.add_flag("--no-cache-watch", options.no_cache_watch,
                   "With --local: do not look at the datapath's cache for where to probe");
  command.add_flag("--verbose", options.verbose, "Log why each probe is sent, and how it is judged");
}

void add_number(CLI::App& command, const char* name, double& value, const char* summary, double least, double most) {
  const auto in_range = [least, most](const std::string& text) {
    const double number = std::strtod(text.c_str(), nullptr);
    return number >= least && number <= most ? std::string() : fmt::format("must be from {} to {}", least, most);
  };
  command.add_option(name, value, summary)->check(in_range)->capture_default_str();
}

namespace {

void declare_probes(CLI::App& command, ProbesOptions& options) {
  command.add_option("FILE", options.file, "Flows as ovs-ofctl dumps or takes them; - for standard input")->required();
  command.add_option("--groups", options.groups, "A file of groups, if FILE does not hold them")->type_name("FILE");
  command.add_option("--ports", options.ports, "The switch's ports, as 1-8,10 (default: those named, and one more)");
  command.add_option("--miss", options.miss, "What a table miss does")
      ->check(CLI::IsMember({"drop", "controller"}))
      ->capture_default_str();
  command.add_option("--seed", options.seed, "Picks among the possible probes")->capture_default_str();
  command.add_option("--threads", options.threads, "Default: one for each core")->check(CLI::Range(1, 1024));
  command.add_option("--budget", options.budget, "Steps of search for each rule, before it is a timeout")
      ->check(CLI::PositiveNumber);
  command.add_option("--pcap", options.pcap, "Write the probes to this capture file")->type_name("OUT");
  command.add_flag("--priority", options.priority, "Also find probes in the overlaps, which show the rules' order");
  command.add_flag("--all", options.all, "List every rule and its probe, not a few of each kind");
  command.add_flag("--strict", options.strict, "Exit with status 1 if there is a mistake");
  add_json_flag(command, options.json);
}

void declare_colors(CLI::App& command, ColorsOptions& options) {
  command.add_option("TOPOLOGY", options.topology, "links.txt, GraphML or Rocketfuel weights")->required();
  command.add_option("--fields", options.fields, "Header fields reserved for probes")
      ->check(CLI::Range(1, 2))
      ->capture_default_str();
  add_json_flag(command, options.json);
}

void declare_audit(CLI::App& command, AuditCommandOptions& options) {
  command.add_option("SWITCH", options.targets,
                     "As NAME=TARGET, such as s1=tcp:127.0.0.1:6654 or br0=unix:/run/openvswitch/br0.mgmt");
  declare_local(command, options);
  command.add_flag("--diagnose", options.diagnose, "Recover the table that each switch really runs");
  command.add_option("--dot", options.dot, "Also draw that, for Graphviz")->type_name("OUT");
  command.add_option("--batch", options.batch, "Probes of a diagnosis between two looks at the results")
      ->check(CLI::Range(1, 1 << 24))
      ->capture_default_str();
  command.add_flag("--postcards", options.postcards,
                   "Also prove drop, edge and look-alike rules, by instrumenting all rules for a while (Open vSwitch)");
  command.add_flag("--from-scratch", options.from_scratch, "Diagnose without using what detection saw");
  add_number(command, "--rate", options.rate, "Packets a second for each switch (default: 5000; 50000 through hooks)",
             1, 1e6);
  command.get_option("--rate")->default_str("");
  declare_live(command, options);
}

void declare_lab_up(CLI::App& command, LabUpOptions& options) {
  command
      .add_option("TOPOLOGY", options.topology,
                  "star[,N], triangle, linear[,N], fattree[,K], a topology file or a network folder")
      ->required();
  command.add_option("--dir", options.folder, "A new or empty folder for it (default: a temporary one)");
  command.add_option("--controller", options.controller, "What the switches connect to, as tcp:IP:PORT");
  command.add_option("--openflow", options.versions, "The versions that they speak (default: all)")
      ->delimiter(',')
      ->allow_extra_args(false)
      ->check(CLI::IsMember({"1.0", "1.1", "1.2", "1.3", "1.4", "1.5"}));
  command.add_option("--manner", options.manners, "As [SWITCH:]late=100,early-barrier; may be repeated")
      ->allow_extra_args(false);
  command.add_flag("--hosts", options.hosts, "Add real hosts in network namespaces (needs root)");
  command.add_option("--sflow", options.sflow, "Have the switches send every packet's sFlow sample to IP:PORT");
  command.add_option("--tags", options.tags, "With --hosts: tag real traffic, and send the reports to IP:PORT");
  command.add_option("--tag-bits", options.tag_bits, "The width of those tags")
      ->check(CLI::Range(16, 64))
      ->capture_default_str();
  command.add_flag("--empty", options.empty, "Start without flows");
  command.add_flag("--direct", options.direct, "Stock switches: no manners, and flow dumps tell the truth");
  add_json_flag(command, options.json);
}

void add_lab(CLI::App& app, Action& chosen) {
  CLI::App& lab = *app.add_subcommand("lab", "Run a private Open vSwitch network, and break it")->require_subcommand(1);
  add_command(lab, chosen, "up", "Start one; it runs until Ctrl-C", run_lab_up, declare_lab_up);
  add_command(lab, chosen, "controller", "A controller that only installs fixed flows", run_lab_controller,
              [](CLI::App& command, LabControllerOptions& options) {
                command.add_option("--listen", options.listen, "As ptcp:PORT[:IP]")->required();
                command.add_option("NETWORK", options.network,
                                   "A network folder, such as a lab's DIR/network (default: no flows)");
              });
  struct Verb {
    const char* name;
    const char* summary;
    std::vector<const char*> arguments;
  };
  const std::vector<Verb> verbs{
      {"lose", "Take a rule out of the data plane", {"SWITCH", "RULE"}},
      {"misdirect", "Give a rule other actions", {"SWITCH", "RULE", "ACTIONS"}},
      {"swap", "Swap the priorities of two rules", {"SWITCH", "RULE", "OTHER"}},
      {"narrow", "Have a rule take only the packets that also match PART", {"SWITCH", "RULE", "PART"}},
      {"mend", "Undo all faults of a switch's rules", {"SWITCH"}},
      {"cut", "Cut the link at SWITCH:PORT; its ports stay up", {"PORT"}},
      {"splice", "Join a cut link", {"PORT"}},
      {"manner", "Change the manners of a switch, or of all", {"SWITCH", "MANNERS"}}};
  for (const Verb& verb : verbs) {
    add_command(
        lab, chosen, verb.name, verb.summary, run_lab_fault, [verb](CLI::App& command, LabFaultOptions& options) {
          options.verb = verb.name;
          command.add_option("DIR", options.folder, "The lab's folder")->required();
          const std::array targets{&options.place, &options.first, &options.second};
          for (size_t i = 0; i < verb.arguments.size(); ++i)
            command.add_option(verb.arguments[i], *targets[i])->required();
          if (std::ranges::count(verb.arguments, std::string_view("RULE")) != 0) {
            command.add_flag("--lasting", options.lasting, "Installing the rule again does not help");
            command.footer(
                "RULE is as in \"priority=100,ip,nw_dst=10.0.0.3\". The flow dump goes on showing it as it was.");
          }
          add_json_flag(command, options.json);
        });
  }
}

}  // namespace

int run(int argc, char** argv) {
  CLI::App app("Proves that an OpenFlow network does what its controller asked.", "flowproof");
  app.set_version_flag("--version", "flowproof " FLOWPROOF_VERSION);
  app.require_subcommand(1);
  app.footer("Exit status: 0 nothing found, 1 a fault found, 2 trouble.");
  Action chosen;
  add_monitor_commands(app, chosen, {argv + std::min(argc, 2), argv + argc});
  add_command(app, chosen, "audit", "Prove every rule once, from beside the controller", run_audit, declare_audit);
  add_command(app, chosen, "probes", "Find a probe for each rule of a flow dump, or say why there is none", run_probes,
              declare_probes);
  add_command(app, chosen, "colors", "Find the fewest tag values that a topology needs", run_colors, declare_colors);
  add_path_commands(app, chosen);
  add_update_commands(app, chosen);
  app.add_subcommand("check", "Model-check an os-ken or Ryu application");
  add_lab(app, chosen);
  try {
    if (argc > 1 && argv[1] == std::string_view("check")) return run_check(argv + 1);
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
