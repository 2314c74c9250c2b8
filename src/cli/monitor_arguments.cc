// The monitor's options, from flags and from its configuration file, and the commands that ask a running one.
#include <filesystem>

#include "base/error.h"
#include "base/text.h"
#include "cli/arguments.h"
#include "cli/config_file.h"
#include "cli/monitor_commands.h"
#include "io/address.h"
#include "network/probe_tag.h"

namespace flowproof::cli {
namespace {

// Has a mistake found while the option is read, when its file and line are still known.
template <class Parse>
std::function<std::string(const std::string&)> read_by(Parse parse) {
  return [parse](const std::string& text) {
    try {
      parse(text);
      return std::string();
    } catch (const Error& error) {
      return std::string(error.what());
    }
  };
}

void declare_outlets(CLI::App& command, MonitorCommandOptions& options) {
  command.add_option("--http", options.http, "Serve the page, the API and the metrics on [IP:]PORT")
      ->check(read_by(parse_endpoint));
  command
      .add_option("--token-file", options.token_file,
                  "Holds the token that changes need, and reads from elsewhere than loopback")
      ->type_name("FILE");
  command.add_option("--state-dir", options.state_dir, "Keep events and intended rules there, across restarts")
      ->type_name("DIR");
  command.add_option("--keep-events", options.keep_events, "How many notable events are kept")
      ->check(CLI::Range(1, 1'000'000))
      ->capture_default_str();
  command.add_option("--cluster", options.cluster, "Share the network with other instances, through nats://HOST:PORT")
      ->check(read_by(check_cluster_url));
  command.add_option("--cluster-name", options.cluster_name, "Keeps several clusters apart on one NATS")
      ->capture_default_str();
}

void declare_traffic(CLI::App& command, MonitorCommandOptions& options) {
  command.add_option("--sflow", options.sflow, "Check the sFlow samples that come to [IP:]PORT")
      ->check(read_by(parse_endpoint));
  command
      .add_option("--sflow-port", options.sflow_ports,
                  "Maps an interface index, as [AGENT_IP/]INDEX=SWITCH:PORT; may be repeated")
      ->check(read_by(parse_sampled_port))
      ->allow_extra_args(false);
  command.add_flag("--mirrored", options.mirrored, "Switches mirror traffic, so a sample may show one more copy");
  command.add_option("--reports", options.reports, "Check the reports of `flowproof tag` that come to [IP:]PORT")
      ->check(read_by(parse_endpoint));
  command
      .add_option("--cache-control", options.cache_controls,
                  "Check the datapath cache behind this ovs-vswitchd socket or pid file; may be repeated")
      ->type_name("FILE")
      ->allow_extra_args(false);
  add_number(command, "--cache-interval", options.cache_interval, "Seconds between two checks of the cache", 0.1,
             86400);
}

void declare_monitor(CLI::App& command, MonitorCommandOptions& options) {
  declare_local(command, options);

  command.add_option("--listen", options.listen, "Where switches connect, as ptcp:PORT[:IP]")
      ->check(read_by(parse_listen_address))
      ->allow_extra_args(false);
  command.add_option("--controller", options.controllers, "As tcp:IP:PORT. Repeat both for several controllers")
      ->check(read_by(parse_dial_address))
      ->allow_extra_args(false);
  command.add_option("--events", options.events, "Append events as JSON lines; - for standard output")
      ->type_name("FILE");
  add_number(command, "--rate", options.rate, "Probes a second for each switch; 0 turns the probing of rules off", 0,
             1e6);
  command.add_option("--name", options.names, "Names a switch, as NAME=DP_ID; may be repeated")
      ->check(read_by(parse_switch_name))
      ->allow_extra_args(false);
  command
      .add_option("--confirm", options.confirm,
                  "hold: barrier replies wait for the data plane; early: and for nothing else; off")
      ->check(CLI::IsMember({"hold", "early", "off"}))
      ->capture_default_str();
  add_number(command, "--confirm-rate", options.confirm_rate,
             "Probes a second for each switch, while changes or suspects are open", 1, 1e6);
  add_number(command, "--max-hold", options.max_hold, "Seconds that a barrier reply may be held", 0.001, 3600);
  add_number(command, "--settle", options.settle, "Seconds that an acknowledged change may take before it is a fault",
             0.001, 3600);
  command.add_flag("--postpone-drops", options.postpone_drops,
                   "Confirm a drop rule by first having the next switch do the dropping");
  command.add_flag("--no-diagnose", options.no_diagnose,
                   "Name a fault by the probe that failed, without further probes");
  add_number(command, "--status-interval", options.status_interval, "Seconds between status events", 0.05, 86400);
  command
      .add_option("--controller-ca-cert", options.controller_ca_certificate, "If the controller has another authority")
      ->check(CLI::ExistingFile);
  declare_outlets(command, options);
  declare_traffic(command, options);
  declare_live(command, options);
  command.get_option("--tag")->check(read_by(parse_probe_tag));
  command.get_option("--filter-tag")->check(read_by(parse_probe_tag));
  command.add_option("--config", options.config, "A YAML file of these options; flags go first. SIGHUP reads it again")
      ->type_name("FILE");
}

CLI::Option& option_for(CLI::App& command, const Setting& setting, const std::string& file) {
  std::string name = "--" + setting.key;
  std::ranges::replace(name, '_', '-');
  CLI::Option* option = command.get_option_no_throw(name);
  if (option == nullptr || name == "--config" || name == "--help" || setting.key.find('-') != std::string::npos) {
    throw Error(
        file, setting.line,
        fmt::format("\"{}\" is not a setting; they are the monitor's flags, with _ for -", printable(setting.key)));
  }
  return *option;
}

void apply(CLI::Option& option, const Setting& setting, const std::string& file) {
  const auto wrong = [&](std::string_view cause) {
    return Error(file, setting.line, fmt::format("{}: {}", setting.key, cause));
  };
  if (setting.is_list && option.get_items_expected_max() <= 1) throw wrong("takes one value, not a list");
  const std::string type = option.get_type_name();
  const bool is_path = type.starts_with("FILE") || type.ends_with("FILE") || type == "DIR";
  for (const std::string& value : setting.values) {
    if (option.get_expected_max() == 0 && value != "true" && value != "false") throw wrong("must be true or false");
    option.add_result(is_path && value != "-" ? (std::filesystem::path(file).parent_path() / value).string() : value);
  }
  try {
    if (!setting.values.empty()) option.run_callback();
  } catch (const CLI::Error& error) {
    const std::string_view cause = error.what();
    throw wrong(printable(cause.starts_with("--") ? cause.substr(cause.find(' ') + 1) : cause));
  }
}

MonitorCommandOptions read_options(std::vector<std::string> flags) {
  MonitorCommandOptions options;
  MonitorCommandOptions overruled;
  CLI::App command;
  CLI::App unused;
  declare_monitor(command, options);
  declare_monitor(unused, overruled);
  std::ranges::reverse(flags);
  command.parse(flags);
  if (options.config.empty()) return options;
  const Input file = read_input(options.config, kMaxConfigBytes);
  for (const Setting& setting : parse_settings(file)) {
    const bool has_flag = option_for(command, setting, file.name).count() > 0;
    apply(option_for(has_flag ? unused : command, setting, file.name), setting, file.name);
  }
  return options;
}

int check_config(const ConfigOptions& options) {
  return run_config_check(read_options({"--config", options.file}), options.json);
}

void declare_client(CLI::App& command, ClientOptions& options) {
  command.add_option("URL,--monitor,--http", options.api.url, "Where the monitor serves its API")
      ->capture_default_str();
  command.add_option("--token-file", options.api.token_file, "Holds its token (default: $FLOWPROOF_TOKEN)")
      ->type_name("FILE");
  add_json_flag(command, options.json);
}

void declare_events(CLI::App& command, EventsOptions& options) {
  command.add_flag("-f,--follow", options.follows,
                   "Keep printing events as they happen; with --json, one on each line");
  command.add_option("--since", options.since,
                     "Only after this event id or Unix time, or in the last 90s, 15m, 2h or 7d");
  command.add_flag("--all", options.all, "Also each confirmed change");
  declare_client(command, options);
}

}  // namespace

void add_monitor_commands(CLI::App& app, Action& chosen, const std::vector<std::string>& flags) {
  // The flags are read here only for --help and for their mistakes.
  add_command<MonitorCommandOptions>(app, chosen, "monitor",
                                     "Keep proving every rule, on this machine or from the control path", nullptr,
                                     declare_monitor)
      ->callback(
          [&chosen, flags] { chosen = [flags] { return run_monitor([flags] { return read_options(flags); }); }; });
  add_command(app, chosen, "status", "Ask a running monitor how the network is", run_status, declare_client);
  add_command(app, chosen, "events", "Print a running monitor's events", run_events, declare_events);
  CLI::App& config = *app.add_subcommand("config", "Work with the monitor's configuration file")->require_subcommand(1);
  add_command(config, chosen, "check", "Say whether the monitor would accept a file", check_config,
              [](CLI::App& command, ConfigOptions& options) {
                command.add_option("FILE", options.file, "The YAML file")->required();
                add_json_flag(command, options.json);
              });
}

}  // namespace flowproof::cli
