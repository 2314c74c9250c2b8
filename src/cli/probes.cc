#include <fmt/format.h>

#include <deque>
#include <thread>

#include "base/error.h"
#include "base/heap.h"
#include "base/parallel.h"
#include "base/text.h"
#include "cli/commands.h"
#include "cli/pcap.h"
#include "cli/probes_report.h"
#include "cli/terminal.h"
#include "model/frame.h"
#include "probe/order.h"
#include "probe/subtraction.h"

namespace flowproof::cli {
namespace {

std::vector<Port> parse_ports(const std::string& text) {
  std::vector<Port> ports;
  for (const std::string_view piece : split(text, ", ")) {
    const auto range =
        piece == "LOCAL" ? std::pair<uint64_t, uint64_t>(port::kLocal, port::kLocal) : parse_range(piece);
    if (!range || range->first == 0 || (range->second >= port::kFirstReserved && piece != "LOCAL")) {
      throw Error(fmt::format("--ports: \"{}\" is not a port from 1 to 65279, a range such as 1-8, or LOCAL",
                              printable(piece)));
    }
    for (uint64_t number = range->first; number <= range->second; ++number) ports.push_back(static_cast<Port>(number));
  }
  if (ports.empty()) throw Error("--ports: no port is given");
  return ports;
}

// Freeing a large table piece by piece, just before the process ends, would take a tenth of the run.
template <class Value>
Value& keep_until_exit(Value value) {
  static auto* const kKept = new std::deque<Value>;
  return kKept->emplace_back(std::move(value));
}

struct Tally {
  std::array<size_t, kVerdicts> verdicts{};
  size_t ambiguous = 0;
  size_t priority_probes = 0;

  void add(const Tally& other) {
    for (size_t i = 0; i < kVerdicts; ++i) verdicts[i] += other.verdicts[i];
    ambiguous += other.ambiguous;
    priority_probes += other.priority_probes;
  }
};

// What a thread has to say about some rules.
struct Piece {
  std::string text;
  std::string pcap_records;
  Tally tally;
};

// Writes pieces in order as soon as it can, so that the report is never held whole.
class Report {
 public:
  Tally tally;
  size_t rules = 0;   // of the switches that are done
  size_t pieces = 0;  // likewise
  bool has_text = false;

  explicit Report(const std::string& pcap) {
    if (!pcap.empty()) pcap_.emplace(pcap);
  }
  void add(size_t index, const Piece& piece) {
    std::unique_lock lock(mutex_);
    if (index != written_) {
      early_.emplace(index, piece);
      return;
    }
    // No other thread has the next piece, so none writes meanwhile.
    decltype(early_)::node_type next;
    for (const Piece* due = &piece; due != nullptr; due = next ? &next.mapped() : nullptr) {
      lock.unlock();
      print(due->text);
      if (pcap_) pcap_->write(due->pcap_records);
      tally.add(due->tally);
      has_text |= !due->text.empty();
      lock.lock();
      next = early_.extract(++written_);
    }
  }

 private:
  std::optional<PcapFile> pcap_;
  std::mutex mutex_;
  size_t written_ = 0;
  std::map<size_t, Piece> early_;
};

class SwitchAnalysis {
 public:
  SwitchAnalysis(const openflow::SwitchDump& dump, const ProbesOptions& options, unsigned threads, bool names_switch)
      : dump_(dump), options_(options), threads_(threads), names_switch_(names_switch) {
    pipeline_.miss = options.miss == "drop" ? Miss::kDrop : Miss::kController;
    parallel_for(2, threads, [&](size_t job) { job == 0 ? load() : survey(); });
  }

  void add_to(Report& report, ProgressBar& progress) {
    const Prober prober(
        pipeline_, vantages(),
        {.seed = options_.seed, .budget = options_.budget > 0 ? options_.budget : SearchOptions::kDefaultBudget});
    // Rules of one table take microseconds each; in a pipeline a few may take very long.
    const size_t grain = pipeline_.graph().is_single_table() ? 128 : 4;
    parallel_ranges(dump_.rules.size(), grain, threads_, [&](size_t begin, size_t end) {
      thread_local Piece piece;
      piece.text.clear();
      piece.pcap_records.clear();
      piece.tally = {};
      for (size_t i = begin; i < end; ++i) report_on(prober, i, report.rules + i == 0, piece);
      report.add(report.pieces + (begin / grain), piece);
      progress.advance(end - begin);
    });
    report.pieces += (dump_.rules.size() + grain - 1) / grain;
    report.rules += dump_.rules.size();
  }

 private:
  void load() {
    for (const SharedRule& rule : openflow::load_dump(dump_, pipeline_, threads_)) replaced_.push_back(rule.get());
    std::ranges::sort(replaced_);
  }
  void survey() {
    levels_.reserve(dump_.rules.size());
    for (const SharedRule& rule : dump_.rules) {
      const auto [level, is_new] = levels_.try_emplace(level_of(*rule), rule->actions.get());
      if (level->second != nullptr && !level->second->same_as(*rule->actions)) level->second = nullptr;
    }
    ports_ = options_.ports.empty() ? named_ports(dump_.rules, dump_.groups) : parse_ports(options_.ports);
  }
  static uint32_t level_of(const Rule& rule) { return uint32_t{rule.table} << 16 | rule.priority; }
  bool is_contested(const Rule& rule) const { return levels_.at(level_of(rule)) == nullptr; }

  std::vector<Vantage> vantages() {
    for (const Port port : ports_) pipeline_.ports[port];
    if (!options_.ports.empty()) return open_vantages(pipeline_);
    // One more than the file names, so that there is a port that no rule singles out.
    const auto highest = pipeline_.ports.lower_bound(port::kFirstReserved);
    Port spare = highest == pipeline_.ports.begin() ? 1 : std::prev(highest)->first + 1;
    while (spare > 1 && (spare == port::kFirstReserved || pipeline_.ports.contains(spare))) --spare;
    pipeline_.ports[spare];
    return open_vantages(pipeline_);
  }

  void report_on(const Prober& prober, size_t index, bool is_first, Piece& piece) const {
    auto& [text, pcap, tally] = piece;
    const Rule& rule = *dump_.rules[index];
    const bool replaced = std::ranges::binary_search(replaced_, &rule);
    const Finding finding = replaced ? replaced_by(pipeline_.find(rule)) : prober.decide({.rule = &rule}, index);
    const std::vector<const Rule*> rivals =
        replaced || !is_contested(rule) ? std::vector<const Rule*>() : ambiguous_with(pipeline_, rule);
    ++tally.verdicts[static_cast<size_t>(finding.verdict)];
    tally.ambiguous += static_cast<size_t>(!rivals.empty());
    const auto orders = options_.priority && !replaced ? priority_probes(prober, rule, index) : PriorityProbes();
    tally.priority_probes += orders.size();
    const RuleReport entry{dump_, rule, finding, prober.vantages(), rivals, orders, names_switch_};
    if (options_.json) {
      text += is_first ? "\n" : ",\n";
      append_json(text, entry);
    } else if (options_.all || !finding.probe || !rivals.empty()) {
      append_text(text, entry);
    }
    if (options_.pcap.empty()) return;
    if (finding.probe) append_pcap_record(pcap, compose_frame(finding.probe->packet), rule.line);
    for (const auto& [probe, beats] : orders) append_pcap_record(pcap, compose_frame(probe.packet), rule.line);
  }

  // For each, "absent" is what the packet does if the first of the rules that it beats wins instead.
  using PriorityProbes = std::vector<std::pair<Probe, std::vector<const Rule*>>>;
  PriorityProbes priority_probes(const Prober& prober, const Rule& rule, size_t index) const {
    PriorityProbes probes;
    Clearances known;
    Random random(options_.seed, ~index);
    for (OrderProbe& planned : plan_order_probes(prober, rule, known, random)) {
      if (planned.beats.empty()) continue;
      Probe probe{
          .packet = planned.packet, .present = interpret(pipeline_, planned.packet), .vantage = planned.vantage};
      std::vector<const Rule*> others =
          pipeline_.table(rule.table)
              .overlapping(Cube(Match(rule.match).set(planned.beats[0]->match)), planned.beats[0]->priority);
      std::erase(others, planned.beats[0]);
      probe.absent = interpret(pipeline_, planned.packet, {.without = others});
      probes.emplace_back(std::move(probe), std::move(planned.beats));
    }
    return probes;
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
  std::vector<Port> ports_;
  std::vector<const Rule*> replaced_;
  // For each table and priority, the actions that all its rules have; null if they differ, and so may be ambiguous.
  boost::unordered_flat_map<uint32_t, const Actions*> levels_;
};

void print_json_summary(const Report& report, const openflow::Dump& dump) {
  std::string text = fmt::format("\n],\n\"summary\":{{\"rules\":{}", report.rules);
  for (size_t i = 0; i < static_cast<size_t>(Verdict::kUnobservable); ++i) {
    text += fmt::format(R"(,"{}":{})", name_of(static_cast<Verdict>(i)), report.tally.verdicts[i]);
  }
  if (report.tally.priority_probes > 0) text += fmt::format(R"(,"priority_probes":{})", report.tally.priority_probes);
  print(
      fmt::format("{},\"ambiguous\":{},\"skipped_lines\":{}}}}}\n", text, report.tally.ambiguous, dump.skipped_lines));
}

void print_text_summary(const Report& report, const openflow::Dump& dump) {
  std::vector<std::string> parts;
  for (size_t i = 0; i < kVerdicts; ++i) {
    const std::string_view name = name_of(static_cast<Verdict>(i));
    if (i == 0 || report.tally.verdicts[i] > 0) parts.push_back(count_of(report.tally.verdicts[i], name, name));
  }
  std::string summary = fmt::format("{}: {}.", count_of(report.rules, "rule"), fmt::join(parts, ", "));
  if (report.tally.ambiguous > 0) summary += fmt::format(" {} ambiguous.", report.tally.ambiguous);
  if (report.tally.priority_probes > 0)
    summary += fmt::format(" {}.", count_of(report.tally.priority_probes, "priority probe"));
  if (dump.skipped_lines > 0) summary += fmt::format(" {} skipped.", count_of(dump.skipped_lines, "other line"));
  print(fmt::format("{}{}\n", report.has_text ? "\n" : "", painted(summary, Tone::kStrong)));
}

}  // namespace

int run_probes(const ProbesOptions& options) {
  constexpr size_t kMaxWarnings = 10;
  const unsigned threads = options.threads > 0 ? options.threads : std::max(1U, std::thread::hardware_concurrency());
  if (!options.ports.empty()) parse_ports(options.ports);
  prefer_huge_pages();
  // The other threads start while this one reads.
  parallel_for(threads, threads, [](size_t) {});
  const openflow::Dump& dump = keep_until_exit(
      openflow::read_dump(read_input(options.file),
                          options.groups.empty() ? std::nullopt : std::optional(read_input(options.groups)), threads));
  for (size_t i = 0; i < std::min(dump.warnings.size(), kMaxWarnings); ++i) warn(dump.warnings[i]);
  if (dump.warnings.size() > kMaxWarnings)
    warn(fmt::format("and {} more like these", dump.warnings.size() - kMaxWarnings));

  Report report(options.pcap);
  if (options.json) print(R"({"rules":[)");
  {
    size_t total = 0;
    for (const openflow::SwitchDump& one : dump.switches) total += one.rules.size();
    // On a terminal the report itself shows the progress.
    ProgressBar progress("Searching", output_is_terminal() ? 0 : total);
    for (const openflow::SwitchDump& one : dump.switches) {
      keep_until_exit(std::make_unique<SwitchAnalysis>(one, options, threads, dump.switches.size() > 1))
          ->add_to(report, progress);
    }
  }
  options.json ? print_json_summary(report, dump) : print_text_summary(report, dump);
  return kNothingFound;
}

}  // namespace flowproof::cli
