// How commands are spelled on the command line. Only the *_arguments.cc files include this, as CLI11 compiles slowly.
#pragma once

#include <CLI/CLI.hpp>
#include <functional>

#include "cli/commands.h"

namespace flowproof::cli {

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

void add_json_flag(CLI::App& command, bool& json);
void add_number(CLI::App& command, const char* name, double& value, const char* summary, double least, double most);
// --links, --tag, the TLS files and the rest of LiveOptions.
void declare_local(CLI::App& command, LiveOptions& options);
void declare_live(CLI::App& command, LiveOptions& options);

// Of those, only the TLS files.
void declare_tls(CLI::App& command, LiveOptions& options);

// `flags` are the words after the command's name, which a reload reads again.
void add_monitor_commands(CLI::App& app, Action& chosen, const std::vector<std::string>& flags);
void add_path_commands(CLI::App& app, Action& chosen);
void add_update_commands(CLI::App& app, Action& chosen);

}  // namespace flowproof::cli
