#include "cli/update.h"

#include <charconv>
#include <filesystem>

#include "base/error.h"
#include "base/text.h"
#include "cli/terminal.h"
#include "cli/update_report.h"
#include "cli/update_runs.h"
#include "network/stamp.h"
#include "openflow/dump.h"
#include "schedule/report.h"

namespace flowproof::cli {
namespace {

using schedule::Plan;
using schedule::Submission;

std::optional<double> number_within(std::string_view text, double least, double most) {
  double value = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
  if (error != std::errc() || end != text.end() || !(value >= least && value <= most)) return std::nullopt;
  return value;
}

// A setting for one switch beats one for all, which beats the plan's.
void apply_settings(std::span<Plan> plans, std::string_view option, std::string_view key,
                    std::vector<std::string> settings) {
  const schedule::FactKey& fact = *std::ranges::find(schedule::fact_keys(), key, &schedule::FactKey::name);
  std::ranges::stable_partition(settings, [](const std::string& text) { return text.find('=') == text.npos; });
  for (const std::string& text : settings) {
    const size_t equals = text.rfind('=');
    const std::optional<double> value = number_within(std::string_view(text).substr(equals + 1), fact.least, fact.most);
    if (!value) {
      throw Error(fmt::format("{} {}: expected [SWITCH=]NUMBER, from {} to {}", option, printable(text), fact.least,
                              fact.most));
    }
    bool is_used = equals == text.npos;
    for (Plan& plan : plans) {
      for (schedule::SwitchFacts& facts : plan.switches) {
        if (equals != text.npos && facts.name != text.substr(0, equals)) continue;
        facts.*fact.member = value;
        is_used = true;
      }
    }
    if (!is_used) throw Error(fmt::format("{} {}: the plan has no such switch", option, printable(text)));
  }
}

Plan load_plan(const std::string& path) {
  Plan plan = schedule::read_plan(read_input(path, schedule::kMaxPlanBytes));
  std::filesystem::path file = std::filesystem::path(path).filename();
  if (file.extension() == ".gz") file = file.stem();
  if (plan.name.empty()) plan.name = path == "-" ? "plan" : file.stem().string();
  return plan;
}

std::vector<Submission> load_plans(const UpdateCommandOptions& command) {
  constexpr size_t kMostPlans = 16;
  if (command.also.size() >= kMostPlans) throw Error(fmt::format("at most {} plans can be given at once", kMostPlans));
  std::vector<Plan> plans{load_plan(command.plan)};
  std::vector<Submission> submissions(1);
  if (!command.name.empty()) plans[0].name = command.name;
  if (command.urgent) plans[0].priority = std::max(plans[0].priority, 0) + 1;
  for (const std::string& name : command.after) plans[0].after.push_back({.plan = name});
  for (const std::string& text : command.also) {
    const size_t at = text.rfind('@');
    const auto seconds =
        at == text.npos ? std::nullopt : number_within(std::string_view(text).substr(at + 1), 0, 86400);
    plans.push_back(load_plan(seconds ? text.substr(0, at) : text));
    submissions.push_back({.after = from_seconds(seconds.value_or(0))});
  }
  apply_settings(plans, "--table-size", "table_size", command.table_sizes);
  apply_settings(plans, "--rule-rate", "rule_rate", command.rule_rates);
  apply_settings(plans, "--rtt", "rtt_ms", command.round_trips);
  for (size_t i = 0; i < plans.size(); ++i) submissions[i].plan = std::make_shared<const Plan>(std::move(plans[i]));
  return submissions;
}

std::map<std::string, Pipeline> load_tables(const std::string& folder) {
  std::map<std::string, Pipeline> tables;
  for (const openflow::SwitchDump& dump : openflow::read_network(folder, false).switches)
    openflow::load_dump(dump, tables[dump.name]);
  return tables;
}

// Switches that are listed, by a network or by targets, are all that there are.
void check_switches(const UpdateCommandOptions& command, const std::vector<Submission>& submissions,
                    const std::map<std::string, Pipeline>& tables) {
  for (const Submission& submission : submissions) {
    for (const schedule::SwitchFacts& facts : submission.plan->switches) {
      const auto names_it = [&](const std::string& target) { return target.starts_with(facts.name + "="); };
      if ((!command.network.empty() && !tables.contains(facts.name)) ||
          (!command.targets.empty() && std::ranges::none_of(command.targets, names_it)))
        throw Error(fmt::format("unknown switch \"{}\"", printable(facts.name)));
    }
  }
}

std::vector<Json> simulate(const UpdateCommandOptions& command, const std::vector<Submission>& submissions,
                           const schedule::Policy& policy) {
  std::map<std::string, Pipeline> tables;
  if (!command.network.empty()) tables = load_tables(command.network);
  check_switches(command, submissions, tables);
  schedule::Simulator simulator(submissions, std::move(tables));
  const auto run = [&](const schedule::Policy& tried) {
    std::vector<Json> reports;
    for (const schedule::SimulatedRun& one : simulator.run(tried)) {
      const Plan& plan = *submissions[reports.size()].plan;
      reports.push_back(make_report(simulator.scheduler(), one.id, plan, tried, one.started, one.ended));
      reports.back()["simulated"] = true;
    }
    return reports;
  };
  std::vector<Json> reports = run(policy);
  Json& first = reports.front();
  if (first["summary"]["stopped"] == 0 && first["summary"]["done"] != 0) {
    const Plan& plan = *submissions.front().plan;
    for (const auto& [name, percent] : schedule::kPercentiles) {
      const size_t count = schedule::rank_of_percentile(percent, plan.subupdates.size());
      first["lower_bound_ms"][name] = schedule::rounded_ms(schedule::lower_bound(plan, count));
    }
  }
  if (policy.discipline != schedule::Discipline::kNone)
    first["without_scheduler"] = std::move(run({.discipline = schedule::Discipline::kNone}).front());
  return reports;
}

// Makes the run go on from where the journal stands. Gives the report of an earlier run, if that has done all.
std::optional<Json> take_up_journal(const UpdateCommandOptions& command, LiveRun& run) {
  const std::string path = printable(command.journal);
  const std::shared_ptr<const Plan> plan = run.submissions.front().plan;
  schedule::Journal journal = run.journal->read();
  const auto course = [&]() -> const schedule::Course& { return journal.back ? *journal.back : journal.forward; };
  run.options.keeps_records = true;
  if (!command.monitor.empty()) run.options.id = fmt::format("{:016x}", StampKey::random().instance);
  run.heading = schedule::run_heading(*plan, command.rollback, run.options.id);
  if (!command.resume && !command.rollback) {
    if (!course().is_finished() && (!journal.forward.records.empty() || !course().open_update.empty()))
      throw Error(fmt::format("{}: its run is not finished: use --resume or --rollback, or remove it", path));
    run.journal->clear();
    return std::nullopt;
  }
  if (!journal.fingerprint.empty() && journal.fingerprint != schedule::fingerprint_of(*plan))
    throw Error(fmt::format("{}: it is the journal of another plan", path));
  if (journal.back && command.resume) throw Error(fmt::format("{}: it is being rolled back: use --rollback", path));
  if (!command.monitor.empty() && !course().open_update.empty()) {
    const bool turns_round = command.rollback && !journal.back;
    Json report = rejoin_at_monitor(command, *run.journal, course(), turns_round);
    journal = run.journal->read();
    if (!turns_round && !report.is_null() && course().is_finished()) return report;
  }
  try {
    if (command.resume) {
      run.options.done = journal.forward.done(*plan);
    } else {
      const auto back = std::make_shared<const Plan>(schedule::plan_rollback(*plan, journal.forward));
      if (journal.back) run.options.done = journal.back->done(*back);
      run.submissions.front().plan = back;
    }
  } catch (const Error& error) {
    throw Error(fmt::format("{}: {}", path, error.what()));
  }
  return std::nullopt;
}

std::vector<Json> run_live(const UpdateCommandOptions& command, LiveRun run) {
  std::optional<JournalFile> journal;
  if (!command.journal.empty()) {
    run.journal = &journal.emplace(command.journal, command.resume || command.rollback);
    if (std::optional<Json> report = take_up_journal(command, run)) return {std::move(*report)};
  }
  if (command.monitor.empty()) return run_alone(command, run);
  return std::vector<Json>(1, run_at_monitor(command, run));
}

void plot(const std::string& path, const std::vector<Json>& reports) {
  std::vector<std::pair<std::string, const Json*>> lines;
  for (const Json& report : reports) {
    lines.emplace_back(report.at(reports.size() > 1 ? "name" : "scheduler"), &report);
    if (reports.size() == 1 && report.contains("without_scheduler"))
      lines.emplace_back("none", &report["without_scheduler"]);
  }
  write_file(path, update_report_svg(lines));
}

}  // namespace

int run_update(const UpdateCommandOptions& command) {
  const schedule::Policy policy{schedule::parse_discipline(command.scheduler), schedule::parse_ordering(command.order),
                                !command.no_depth_guard, command.overhead};
  const std::vector<Submission> submissions = load_plans(command);
  // Better to fail now than when the network has been changed.
  if (!command.svg.empty()) write_file(command.svg, "");
  const UpdateOptions options{policy, command.confirm == "barrier", command.drain, command.timeout};
  std::vector<Json> reports =
      command.simulate ? simulate(command, submissions, policy) : run_live(command, {submissions, options});
  if (reports.empty()) throw Error("interrupted before anything was sent");
  if (!command.svg.empty()) plot(command.svg, reports);

  std::string text;
  bool is_whole = reports.size() == submissions.size();
  for (const Json& report : reports) {
    is_whole &= report.at("summary").at("stopped") == 0;
    if (!command.json) text += (text.empty() ? "" : "\n") + update_report_text(report);
  }
  if (command.json) {
    Json& document = reports.front();
    if (document.contains("without_scheduler")) document["without_scheduler"].erase("subupdates");
    for (size_t i = 1; i < reports.size(); ++i) document["also"].push_back(std::move(reports[i]));
    text = dump_json(document) + "\n";
  }
  print(text);
  return is_whole ? kNothingFound : kFaultFound;
}

}  // namespace flowproof::cli
