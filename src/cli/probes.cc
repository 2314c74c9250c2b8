#include <fmt/format.h>

#include <deque>
#include <set>
#include <thread>

#include "base/error.h"
#include "base/heap.h"
#include "base/parallel.h"
#include "base/text.h"
#include "cli/commands.h"
#include "cli/pcap.h"
#include "cli/probes_summary.h"
#include "cli/terminal.h"
#include "probe/order.h"
#include "probe/subtraction.h"
#include "probe/survey.h"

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

// What a thread has to say about some rules.
struct Piece {
  std::string json;
  std::string pcap_records;
  ProbesSummary summary;
};

// Writes pieces in order as soon as it can, so that the JSON is never held whole.
class Report {
 public:
  ProbesSummary summary;
  std::string ports_json;
  size_t pieces = 0;  // of the switches that are done

  explicit Report(const ProbesOptions& options) : keeps_all_(options.all) {
    if (!options.pcap.empty()) pcap_.emplace(options.pcap);
  }
  // Takes the piece's summary, and leaves it its buffers.
  void add(size_t index, Piece& piece) {
    std::unique_lock lock(mutex_);
    if (index != written_) {
      early_.emplace(index, Piece{piece.json, piece.pcap_records, std::move(piece.summary)});
      return;
    }
    // No other thread has the next piece, so none writes meanwhile.
    decltype(early_)::node_type next;
    for (Piece* due = &piece; due != nullptr; due = next ? &next.mapped() : nullptr) {
      lock.unlock();
      print(due->json);
      if (pcap_) pcap_->write(due->pcap_records);
      summary.add(std::move(due->summary), keeps_all_);
      lock.lock();
      next = early_.extract(++written_);
    }
  }

 private:
  bool keeps_all_;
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
    parallel_for(2, threads, [&](size_t job) { job == 0 ? load() : take_stock(); });
  }

  void add_to(Report& report) {
    const Prober& prober =
        prober_.emplace(pipeline_, vantages(),
                        SearchOptions{.seed = options_.seed,
                                      .budget = options_.budget > 0 ? options_.budget : SearchOptions::kDefaultBudget});
    // The rules of a plain table take microseconds each, and no packet passes two: they are decided as they are
    // written.
    const TableGraph& graph = pipeline_.graph();
    const bool is_plain = graph.is_single_table() && !graph.has_state() && !pipeline_.has_conjunctions(0);
    if (!is_plain) {
      ProgressBar progress("Searching", pipeline_.size());
      survey_.emplace(prober, SurveyOptions{.threads = threads_,
                                            .on_decided = [&](size_t count) { progress.advance(count); },
                                            .should_stop = was_interrupted});
      report.summary.probes += survey_->probe_count();
    }
    add_loose_ends(report.summary);
    write_rules(report, !is_plain && options_.priority ? 4 : 128);
    if (options_.json) list_ports(report.ports_json);
  }

 private:
  void write_rules(Report& report, size_t grain) const {
    // JSON on a terminal shows the progress itself.
    ProgressBar progress(survey_ ? "Reporting" : "Searching",
                         options_.json && output_is_terminal() ? 0 : dump_.rules.size());
    parallel_ranges(dump_.rules.size(), grain, threads_, [&](size_t begin, size_t end) {
      thread_local Piece piece;
      piece.json.clear();
      piece.pcap_records.clear();
      piece.summary = {};
      for (size_t i = begin; i < end; ++i) report_on(i, report.pieces + i == 0, piece);
      report.add(report.pieces + (begin / grain), piece);
      progress.advance(end - begin);
    });
    report.pieces += (dump_.rules.size() + grain - 1) / grain;
  }

  void add_loose_ends(ProbesSummary& summary) {
    MistakeOptions known;
    // The numbers of named ports are our own invention.
    if (!options_.ports.empty())
      known.has_port = [&](Port port) { return pipeline_.ports.contains(port) || dump_.names.ports().contains(port); };
    if (survey_) known.is_never_taken = [&](const Rule& rule) { return takes_no_packet(survey_->verdict(rule)); };
    for (Mistake& mistake : find_loose_ends(pipeline_, known)) {
      spoiled_.insert(mistake.rules.begin(), mistake.rules.end());
      summary.mistakes.push_back({&dump_, std::move(mistake)});
    }
  }
  static bool takes_no_packet(std::optional<Verdict> verdict) {
    return verdict == Verdict::kShadowed || verdict == Verdict::kUnreachable;
  }

  void list_ports(std::string& json) const {
    for (const auto& [port, state] : pipeline_.ports) {
      append_number(json, json.empty() ? R"({"port":)" : R"(,{"port":)", port);
      if (port >= port::kFirstReserved || dump_.names.ports().contains(port))
        append_string(json, R"(,"port_name":)", openflow::port_text(port, dump_.names));
      if (names_switch_) append_string(json, R"(,"switch":)", dump_.name);
      json += '}';
    }
  }

  void load() {
    for (const SharedRule& rule : openflow::load_dump(dump_, pipeline_, threads_)) replaced_.push_back(rule.get());
    std::ranges::sort(replaced_);
  }
  void take_stock() {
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

  // Null if the run was interrupted first.
  std::optional<Finding> finding_for(const Rule& rule, size_t index) const {
    if (!survey_) return was_interrupted() ? std::nullopt : std::optional(prober_->decide({.rule = &rule}, index));
    // The runs of a probe cost more than all the rest of its rule's entry.
    const bool shows_probes = options_.json || options_.all || !options_.pcap.empty();
    const std::optional<Verdict> verdict = survey_->verdict(rule);
    if (verdict && !shows_probes && survey_->probe_number(rule)) return Finding{.verdict = *verdict};
    return survey_->finding(rule);
  }

  void report_on(size_t index, bool is_first, Piece& piece) const {
    ProbesSummary& summary = piece.summary;
    const Rule& rule = *dump_.rules[index];
    const bool replaced = std::ranges::binary_search(replaced_, &rule);
    std::optional<Finding> found = replaced ? replaced_by(pipeline_.find(rule)) : finding_for(rule, index);
    const bool is_decided = found.has_value();
    const Finding& finding = is_decided ? *found : found.emplace(Finding{.reason = "the run was interrupted"});
    const auto number = survey_ && !replaced ? survey_->probe_number(rule) : std::nullopt;
    const std::vector<const Rule*> rivals =
        replaced || !is_decided || !is_contested(rule) ? std::vector<const Rule*>() : ambiguous_with(pipeline_, rule);
    const bool orders_are_due = options_.priority && !replaced && !was_interrupted();
    const auto orders = orders_are_due ? priority_probes(*prober_, rule, index) : PriorityProbes();
    std::optional<Mistake> mistake;
    if (takes_no_packet(finding.verdict))
      mistake = replaced ? overwritten(rule, finding) : find_buried(pipeline_, rule);

    ++summary.rules;
    ++summary.verdicts[static_cast<size_t>(finding.verdict)];
    summary.undecided += static_cast<size_t>(!is_decided);
    summary.sequences += static_cast<size_t>(number && finding.verdict == Verdict::kStateful);
    summary.probes += static_cast<size_t>(!survey_ && finding.probe);
    summary.ambiguous += static_cast<size_t>(!rivals.empty());
    summary.priority_probes += orders.size();

    const RuleReport entry{dump_, rule, finding, prober_->vantages(), rivals, orders, names_switch_, number};
    if (options_.json) {
      piece.json += is_first ? "\n" : ",\n";
      append_json(piece.json, entry);
    } else if (is_decided && !mistake) {
      list(entry, summary);
    }
    if (!options_.pcap.empty()) append_pcap(piece.pcap_records, entry);
    if (mistake) summary.mistakes.push_back({&dump_, std::move(*mistake)});
  }

  void list(RuleReport entry, ProbesSummary& summary) const {
    using enum RuleGroup::Kind;
    // Returns where the rule's text goes, if it is shown.
    const auto join = [&](const RuleGroup& group) {
      ProbesSummary::Members& members = summary.groups[group];
      const bool is_example = ++members.count <= ProbesSummary::kExamples && group.kind != kLastDrop;
      return options_.all || is_example ? &members.entries.emplace_back() : nullptr;
    };
    if (std::string* text = entry.ambiguous_with.empty() ? nullptr : join({kAmbiguous}))
      append_rivals_text(*text, entry.rule, entry.ambiguous_with, dump_.names);

    const Finding& finding = entry.finding;
    RuleGroup group{kProved};
    if (!finding.probe && !entry.probe_number) {
      if (spoiled_.contains(&entry.rule)) return;
      const bool is_needless = finding.verdict == Verdict::kRedundant || takes_no_packet(finding.verdict);
      group = is_needless && is_last_drop(pipeline_, entry.rule) ? RuleGroup{kLastDrop} : group_of(finding);
    } else if (!options_.all) {
      return;
    }
    entry.omits_reason = group.cause == finding.reason;
    if (std::string* text = join(group)) append_text(*text, entry);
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

  // The same line twice does no harm.
  static std::optional<Mistake> overwritten(const Rule& rule, const Finding& finding) {
    const Rule* later = finding.because[0];
    if (later->actions->same_as(*rule.actions)) return std::nullopt;
    return Mistake{.rules = {&rule}, .beaten_by = later, .reason = finding.reason};
  }

  const openflow::SwitchDump& dump_;
  const ProbesOptions& options_;
  unsigned threads_;
  bool names_switch_;
  Pipeline pipeline_;
  std::optional<Prober> prober_;
  std::optional<flowproof::Survey> survey_;  // unless it is a plain table
  std::vector<Port> ports_;
  std::vector<const Rule*> replaced_;
  std::set<const Rule*> spoiled_;  // by a loose end, under which they are listed
  // For each table and priority, the actions that all its rules have; null if they differ, and so may be ambiguous.
  boost::unordered_flat_map<uint32_t, const Actions*> levels_;
};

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

  Report& report = *keep_until_exit(std::make_unique<Report>(options));
  defer_interrupt();
  if (options.json) print(R"({"rules":[)");
  for (const openflow::SwitchDump& one : dump.switches) {
    keep_until_exit(std::make_unique<SwitchAnalysis>(one, options, threads, dump.switches.size() > 1))->add_to(report);
  }
  ProbesSummary& summary = report.summary;
  const auto cause_of = [](const ProbesSummary::FoundMistake& found) { return found.mistake.cause; };
  if (!std::ranges::is_sorted(summary.mistakes, {}, cause_of)) std::ranges::stable_sort(summary.mistakes, {}, cause_of);
  const bool is_cut_short = was_interrupted();
  print(options.json
            ? fmt::format("\n],\n\"ports\":[{}],\n{}}}\n", report.ports_json, summary_json(summary, dump, is_cut_short))
            : summary_text(summary, dump, is_cut_short, options.all));
  if (is_cut_short) return kTrouble;
  return options.strict && !summary.mistakes.empty() ? kFaultFound : kNothingFound;
}

}  // namespace flowproof::cli
