#include <fmt/format.h>

#include <thread>

#include "base/error.h"
#include "base/parallel.h"
#include "base/text.h"
#include "cli/commands.h"
#include "cli/pcap.h"
#include "cli/probes_report.h"
#include "cli/terminal.h"
#include "model/frame.h"
#include "probe/prober.h"
#include "probe/subtraction.h"

namespace flowproof::cli {
namespace {

std::vector<Port> parse_ports(const std::string& text) {
  std::vector<Port> ports;
  for (const std::string_view piece : split(text, ", ")) {
    const auto range = piece == "LOCAL" ? std::pair<uint64_t, uint64_t>(port::kLocal, port::kLocal) : parse_range(piece);
    if (!range || range->first == 0 || (range->second >= port::kFirstReserved && piece != "LOCAL")) {
      throw Error(fmt::format("--ports: \"{}\" is not a port from 1 to 65279, a range such as 1-8, or LOCAL", printable(piece)));
    }
    for (uint64_t number = range->first; number <= range->second; ++number) ports.push_back(static_cast<Port>(number));
  }
  if (ports.empty()) throw Error("--ports: no port is given");
  return ports;
}

struct Tally {
  std::array<size_t, kVerdicts> verdicts{};
  size_t ambiguous = 0;

  void add(const Tally& other) {
    for (size_t i = 0; i < kVerdicts; ++i) verdicts[i] += other.verdicts[i];
    ambiguous += other.ambiguous;
  }
};

// The report is put together from pieces that threads write on their own.
struct Report {
  std::vector<std::string> entries;
  std::vector<std::string> pcap_records;
  Tally tally;
  size_t rules = 0;
};

class SwitchAnalysis {
 public:
  SwitchAnalysis(const openflow::SwitchDump& dump, const ProbesOptions& options, unsigned threads, bool names_switch)
      : dump_(dump), options_(options), threads_(threads), names_switch_(names_switch) {
    pipeline_.miss = options.miss == "drop" ? Miss::kDrop : Miss::kController;
    for (const SharedRule& rule : openflow::load_dump(dump, pipeline_, threads)) replaced_.push_back(rule.get());
    std::ranges::sort(replaced_);
  }

  void add_to(Report& report, ProgressBar& progress) {
    const Prober prober(pipeline_, vantages(),
                        {.seed = options_.seed, .budget = options_.budget > 0 ? options_.budget : SearchOptions::kDefaultBudget});
    // Rules of one table take microseconds each; in a pipeline a few may take very long.
    const size_t grain = pipeline_.graph().is_single_table() ? 128 : 4;
    const size_t first = report.entries.size();
    const size_t pieces = (dump_.rules.size() + grain - 1) / grain;
    report.entries.resize(first + pieces);
    report.pcap_records.resize(first + pieces);
    std::vector<Tally> tallies(pieces);
    parallel_ranges(dump_.rules.size(), grain, threads_, [&](size_t begin, size_t end) {
      const size_t piece = begin / grain;
      thread_local std::string text;
      text.clear();
      Tally tally;
      for (size_t i = begin; i < end; ++i) {
        report_on(prober, i, report.rules + i == 0, text, report.pcap_records[first + piece], tally);
      }
      report.entries[first + piece] = text;
      tallies[piece] = tally;
      progress.advance(end - begin);
    });
    for (const Tally& tally : tallies) report.tally.add(tally);
    report.rules += dump_.rules.size();
  }

 private:
  std::vector<Vantage> vantages() {
    for (const Port port : options_.ports.empty() ? named_ports(pipeline_) : parse_ports(options_.ports)) pipeline_.ports[port];
    if (!options_.ports.empty()) return open_vantages(pipeline_);
    // One more than the file names, so that there is a port that no rule singles out.
    const auto highest = pipeline_.ports.lower_bound(port::kFirstReserved);
    Port spare = highest == pipeline_.ports.begin() ? 1 : std::prev(highest)->first + 1;
    while (spare > 1 && (spare == port::kFirstReserved || pipeline_.ports.contains(spare))) --spare;
    pipeline_.ports[spare];
    return open_vantages(pipeline_);
  }

  void report_on(const Prober& prober, size_t index, bool is_first, std::string& text, std::string& pcap, Tally& tally) const {
    const Rule& rule = *dump_.rules[index];
    const bool replaced = std::ranges::binary_search(replaced_, &rule);
    const Finding finding = replaced ? replaced_by(pipeline_.find(rule)) : prober.decide({.rule = &rule}, index);
    const std::vector<const Rule*> rivals = replaced ? std::vector<const Rule*>() : ambiguous_with(pipeline_, rule);
    ++tally.verdicts[static_cast<size_t>(finding.verdict)];
    tally.ambiguous += static_cast<size_t>(!rivals.empty());
    const RuleReport entry{dump_, rule, finding, prober.vantages(), rivals, names_switch_};
    if (options_.json) {
      text += is_first ? "\n" : ",\n";
      append_json(text, entry);
    } else if (options_.all || !finding.probe || !rivals.empty()) {
      append_text(text, entry);
    }
    if (finding.probe && !options_.pcap.empty()) append_pcap_record(pcap, compose_frame(finding.probe->packet), rule.line);
  }

  static Finding replaced_by(const Rule* later) {
    return {.verdict = Verdict::kShadowed,
            .because = {later},
            .reason = fmt::format("line {} has the same table, priority and match, and replaces it", later->line)};
  }

  const openflow::SwitchDump& dump_;
  const ProbesOptions& options_;
  unsigned threads_;
  bool names_switch_;
  Pipeline pipeline_;
  std::vector<const Rule*> replaced_;
};

void print_json(const Report& report, const openflow::Dump& dump) {
  std::string head = fmt::format(R"({{"summary":{{"rules":{})", report.rules);
  for (size_t i = 0; i < static_cast<size_t>(Verdict::kUnobservable); ++i) {
    head += fmt::format(R"(,"{}":{})", name_of(static_cast<Verdict>(i)), report.tally.verdicts[i]);
  }
  head += fmt::format(R"(,"ambiguous":{},"skipped_lines":{}}},"rules":[)", report.tally.ambiguous, dump.skipped_lines);
  print(head);
  for (const std::string& piece : report.entries) print(piece);
  print("\n]}\n");
}

void print_text(const Report& report, const openflow::Dump& dump) {
  bool any = false;
  for (const std::string& piece : report.entries) {
    print(piece);
    any |= !piece.empty();
  }
  std::vector<std::string> parts;
  for (size_t i = 0; i < kVerdicts; ++i) {
    const std::string_view name = name_of(static_cast<Verdict>(i));
    if (i == 0 || report.tally.verdicts[i] > 0) parts.push_back(count_of(report.tally.verdicts[i], name, name));
  }
  std::string summary = fmt::format("{}: {}.", count_of(report.rules, "rule"), fmt::join(parts, ", "));
  if (report.tally.ambiguous > 0) summary += fmt::format(" {} ambiguous.", report.tally.ambiguous);
  if (dump.skipped_lines > 0) summary += fmt::format(" {} skipped.", count_of(dump.skipped_lines, "other line"));
  print(fmt::format("{}{}\n", any ? "\n" : "", painted(summary, Tone::kStrong)));
}

}  // namespace

int run_probes(const ProbesOptions& options) {
  constexpr size_t kMaxWarnings = 10;
  const unsigned threads = options.threads > 0 ? options.threads : std::max(1U, std::thread::hardware_concurrency());
  if (!options.ports.empty()) parse_ports(options.ports);
  const openflow::Dump dump = openflow::read_dump(
      read_input(options.file), options.groups.empty() ? std::nullopt : std::optional(read_input(options.groups)), threads);
  for (size_t i = 0; i < std::min(dump.warnings.size(), kMaxWarnings); ++i) warn(dump.warnings[i]);
  if (dump.warnings.size() > kMaxWarnings) warn(fmt::format("and {} more like these", dump.warnings.size() - kMaxWarnings));

  Report report;
  {
    size_t total = 0;
    for (const openflow::SwitchDump& one : dump.switches) total += one.rules.size();
    ProgressBar progress("Searching", total);
    for (const openflow::SwitchDump& one : dump.switches) {
      SwitchAnalysis(one, options, threads, dump.switches.size() > 1).add_to(report, progress);
    }
  }
  if (!options.pcap.empty()) write_pcap(options.pcap, report.pcap_records);
  options.json ? print_json(report, dump) : print_text(report, dump);
  return kNothingFound;
}

}  // namespace flowproof::cli
