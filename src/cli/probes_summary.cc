#include "cli/probes_summary.h"

#include <fmt/format.h>

#include "base/text.h"
#include "cli/terminal.h"

namespace flowproof::cli {
namespace {

// "no rule leads to table 7" and "not supported: multipath, in line 9" each stand for many rules' reasons.
std::string without_particulars(const Finding& finding) {
  std::string reason = finding.reason;
  if (!finding.because.empty()) {
    const std::string named = name_rules(finding.because);
    if (reason.ends_with(", in " + named)) reason.resize(reason.rfind(", in "));
    if (const size_t at = reason.find(named); at != std::string::npos) reason.replace(at, named.size(), "other rules");
  }
  std::string general;
  for (const std::string_view word : split(reason, " ")) {
    const size_t digits = std::min(word.find_first_not_of("0123456789"), word.size());
    general.append(general.empty() ? "" : " ").append(digits > 0 ? "N" : "").append(word.substr(digits));
  }
  return general;
}

std::string_view subject_key(Mistake::Cause cause) {
  switch (cause) {
    case Mistake::Cause::kNoSuchPort: return "port";
    case Mistake::Cause::kIncompleteConjunction: return "conj_id";
    case Mistake::Cause::kEmptyGroup: return "group";
    case Mistake::Cause::kEmptyTable: return "to_table";
    case Mistake::Cause::kNeverMatches: break;
  }
  return {};
}

void append_mistake_json(std::string& out, const ProbesSummary::FoundMistake& found, bool names_switch) {
  const Mistake& mistake = found.mistake;
  append_string(out, R"({"cause":)", name_of(mistake.cause));
  if (names_switch) append_string(out, R"(,"switch":)", found.dump->name);
  if (const std::string_view key = subject_key(mistake.cause); !key.empty())
    out += fmt::format(R"(,"{}":{})", key, mistake.subject);
  append_lines(out, R"(,"lines":)", mistake.rules);
  if (mistake.beaten_by != nullptr) append_lines(out, R"(,"because":)", {&mistake.beaten_by, 1});
  append_string(out, R"(,"reason":)", mistake.reason);
  out += '}';
}

std::string headline(const ProbesSummary& summary, const openflow::Dump& dump, bool is_cut_short) {
  std::array<size_t, kVerdicts> verdicts = summary.verdicts;
  verdicts[static_cast<size_t>(Verdict::kTimeout)] -= summary.undecided;
  std::vector<std::string> parts;
  for (size_t i = 0; i < kVerdicts; ++i) {
    const std::string_view name = name_of(static_cast<Verdict>(i));
    if (i == 0 || verdicts[i] > 0) parts.push_back(count_of(verdicts[i], name, name));
  }
  std::string first = fmt::format("{}: {}.", count_of(summary.rules, "rule"), fmt::join(parts, ", "));
  if (summary.ambiguous > 0) first += fmt::format(" {}.", count_of(summary.ambiguous, "ambiguous", "ambiguous"));
  if (summary.priority_probes > 0) first += fmt::format(" {}.", count_of(summary.priority_probes, "priority probe"));
  if (dump.skipped_lines > 0) first += fmt::format(" {} skipped.", count_of(dump.skipped_lines, "other line"));
  std::string text = painted(first, Tone::kStrong) + '\n';

  if (is_cut_short) {
    text += painted(fmt::format("Interrupted, with {} undecided.", count_of(summary.undecided, "rule")), Tone::kBad);
    text += '\n';
  }
  if (const size_t proved = verdicts[static_cast<size_t>(Verdict::kProvable)] + summary.sequences; proved > 0) {
    text += fmt::format("{} {}", count_of(summary.probes, "probe proves", "probes prove"), count_of(proved, "rule"));
    if (summary.sequences > 0) text += fmt::format(", {} among them", count_of(summary.sequences, "stateful one"));
    text += ". ";
  }
  text += summary.mistakes.empty() ? painted("No mistakes.", Tone::kGood)
                                   : painted(count_of(summary.mistakes.size(), "mistake") + ".", Tone::kBad);
  return text + '\n';
}

void append_rest(std::string& out, size_t left, std::string_view noun) {
  if (left > 0) out += fmt::format("  and {}\n", count_of(left, noun));
}

void append_mistakes(std::string& out, const ProbesSummary& summary, bool names_switch, bool lists_all) {
  constexpr size_t kOfOneCause = 10;
  for (auto first = summary.mistakes.begin(); first != summary.mistakes.end();) {
    const Mistake::Cause cause = first->mistake.cause;
    const auto last =
        std::find_if(first, summary.mistakes.end(), [&](const auto& found) { return found.mistake.cause != cause; });
    const size_t count = last - first;
    const size_t shown = lists_all ? count : std::min(count, kOfOneCause);
    for (const auto& [dump, mistake] : std::span(first, shown)) {
      out += fmt::format("\n{}{}: {}\n", painted(name_of(cause), Tone::kBad),
                         names_switch ? " on " + printable(dump->name) : "", mistake.reason);
      std::vector<const Rule*> rules = mistake.rules;
      if (mistake.beaten_by != nullptr) rules.push_back(mistake.beaten_by);
      const size_t listed = lists_all ? rules.size() : std::min(rules.size(), ProbesSummary::kExamples);
      for (const Rule* rule : std::span(rules).first(listed))
        out += fmt::format("  line {}: {}\n", rule->line, rule_text(*rule, dump->names));
      append_rest(out, rules.size() - listed, "more rule");
    }
    if (shown < count)
      out += fmt::format("\n{}: {}\n", painted(name_of(cause), Tone::kBad), count_of(count - shown, "more mistake"));
    first = last;
  }
}

std::string title_of(const RuleGroup& group, size_t count) {
  const std::string rules = count_of(count, "rule");
  switch (group.kind) {
    case RuleGroup::Kind::kAmbiguous: return fmt::format("ambiguous, {}: the order at equal priority is open", rules);
    case RuleGroup::Kind::kLastDrop: return fmt::format("last drops, {}: a table ends so on purpose", rules);
    case RuleGroup::Kind::kProved: return fmt::format("with a probe, {}", rules);
    case RuleGroup::Kind::kUnproved: break;
  }
  return fmt::format("{}, {}: {}", name_of(group.verdict), rules, printable(group.cause));
}

}  // namespace

RuleGroup group_of(const Finding& finding) {
  RuleGroup group{.verdict = finding.verdict};
  if (finding.verdict == Verdict::kShadowed) {
    group.cause = "other rules take every packet first";
  } else if (finding.verdict == Verdict::kRedundant) {
    group.cause = "the switch does the same without them";
  } else {
    group.cause = without_particulars(finding);
  }
  return group;
}

void ProbesSummary::add(ProbesSummary more, bool keeps_all) {
  rules += more.rules;
  for (size_t i = 0; i < kVerdicts; ++i) verdicts[i] += more.verdicts[i];
  sequences += more.sequences;
  probes += more.probes;
  ambiguous += more.ambiguous;
  priority_probes += more.priority_probes;
  undecided += more.undecided;
  std::ranges::move(more.mistakes, std::back_inserter(mistakes));
  for (auto& [group, theirs] : more.groups) {
    Members& ours = groups[group];
    ours.count += theirs.count;
    std::ranges::move(theirs.entries, std::back_inserter(ours.entries));
    if (!keeps_all && ours.entries.size() > kExamples) ours.entries.resize(kExamples);
  }
}

std::string summary_json(const ProbesSummary& summary, const openflow::Dump& dump, bool is_cut_short) {
  std::string text = R"("mistakes":[)";
  for (const ProbesSummary::FoundMistake& found : summary.mistakes) {
    text += &found == summary.mistakes.data() ? "\n" : ",\n";
    append_mistake_json(text, found, dump.switches.size() > 1);
  }
  text += fmt::format("],\n\"summary\":{{\"rules\":{}", summary.rules);
  for (size_t i = 0; i < static_cast<size_t>(Verdict::kUnobservable); ++i) {
    text += fmt::format(R"(,"{}":{})", name_of(static_cast<Verdict>(i)), summary.verdicts[i]);
  }
  text += fmt::format(R"(,"probes":{},"stateful_with_probe":{},"mistakes":{})", summary.probes, summary.sequences,
                      summary.mistakes.size());
  if (summary.priority_probes > 0) text += fmt::format(R"(,"priority_probes":{})", summary.priority_probes);
  if (is_cut_short) text += fmt::format(R"(,"interrupted":true,"undecided":{})", summary.undecided);
  return text + fmt::format(R"(,"ambiguous":{},"skipped_lines":{}}})", summary.ambiguous, dump.skipped_lines);
}

std::string summary_text(const ProbesSummary& summary, const openflow::Dump& dump, bool is_cut_short, bool lists_all) {
  std::string text = headline(summary, dump, is_cut_short);
  append_mistakes(text, summary, dump.switches.size() > 1, lists_all);
  bool has_more = false;
  for (const auto& [group, members] : summary.groups) {
    text += fmt::format("\n{}\n", painted(title_of(group, members.count), Tone::kStrong));
    for (const std::string& entry : members.entries) text += entry;
    if (!members.entries.empty()) append_rest(text, members.count - members.entries.size(), "more rule");
    has_more |= members.entries.size() < members.count;
  }
  if (has_more) text += "\n--all lists every rule.\n";
  return text;
}

}  // namespace flowproof::cli
