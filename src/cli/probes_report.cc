#include "cli/probes_report.h"

#include <fmt/format.h>

#include "base/text.h"
#include "cli/pcap.h"
#include "cli/terminal.h"
#include "model/frame.h"

namespace flowproof::cli {
namespace {

const Probe* probe_of(const Finding& finding) {
  if (finding.probe) return &*finding.probe;
  return finding.sequence ? &finding.sequence->probe : nullptr;
}

Bytes frame_of(const Probe& probe, const SequenceProbe* sequence) {
  return sequence == nullptr ? compose_frame(probe.packet) : compose_frame(Datagram{probe.packet, sequence->quoted});
}

class ProbeWriter {
 public:
  ProbeWriter(std::string& out, const RuleReport& report, const Probe& probe, const SequenceProbe* sequence = nullptr)
      : out_(out),
        names_(report.dump.names),
        probe_(probe),
        sequence_(sequence),
        vantage_(report.vantages[probe.vantage]) {}

  void write() {
    sent(probe_.packet, frame_of(probe_, sequence_));
    outcomes("present", probe_.present, sequence_ != nullptr ? sequence_->quoted_present : Quotes());
    outcomes("absent", probe_.absent, sequence_ != nullptr ? sequence_->quoted_absent : Quotes());
    if (sequence_ != nullptr) {
      out_ += R"(,"before":[)";
      for (const Datagram& earlier : sequence_->before) {
        if (out_.back() != '[') out_ += ',';
        sent(earlier.header, compose_frame(earlier));
        out_ += '}';
      }
      out_ += ']';
    }
    out_ += '}';
  }

 private:
  // What an ICMP error quotes, in each emission of a run. Empty for other packets.
  using Quotes = std::span<const Header>;

  // Leaves the object open.
  void sent(const Header& header, const Bytes& frame) {
    const auto in_port = static_cast<Port>(header.get(field::kInPort));
    append_number(out_, R"({"in_port":)", in_port);
    port_name(R"(,"in_port_name":)", in_port);
    out_ += R"(,"packet":")";
    sent_at_ = out_.size();
    append_hex(out_, frame);
    sent_size_ = out_.size() - sent_at_;
    out_ += '"';
    tunnel(header);
  }
  void port_name(std::string_view prefix, Port port) {
    if (port >= port::kFirstReserved || names_.ports().contains(port)) {
      append_string(out_, prefix, openflow::port_text(port, names_));
    }
  }
  void tunnel(const Header& header) {
    if (vantage_.tunnels && !header.is_zero(field::kTunnel)) {
      append_string(out_, R"(,"tunnel":)", openflow::tunnel_text(header));
    }
  }
  bool is_as_sent(const Header& header) const {
    const auto& sent = probe_.packet.words;
    return header.words[0] == (sent[0] & ~field::kInPort.mask()) &&
           std::equal(sent.begin() + 1, sent.begin() + kWireWords, header.words.begin() + 1);
  }
  void outcome(const Outcome& emissions, const Run& run, Quotes quotes) {
    out_ += '[';
    for (const Emission* emission : emissions) {
      append_number(out_, out_.back() == '[' ? R"({"port":)" : R"(,{"port":)", emission->port);
      port_name(R"(,"port_name":)", emission->port);
      out_ += R"(,"packet":")";
      if (const auto index = static_cast<size_t>(emission - run.emissions.data()); index < quotes.size()) {
        append_hex(out_, compose_frame(Datagram{emission->header, quotes[index]}));
      } else if (is_as_sent(emission->header)) {
        out_.append(out_, sent_at_, sent_size_);
      } else {
        append_hex(out_, compose_frame(emission->header));
      }
      out_ += '"';
      tunnel(emission->header);
      if (const action::Controller* how = emission->controller) {
        append_number(out_, R"(,"controller_id":)", how->controller_id);
        append_string(out_, R"(,"userdata":)", to_hex(Bytes(how->userdata.begin(), how->userdata.end())));
      }
      out_ += '}';
    }
    out_ += ']';
  }
  void outcomes(std::string_view name, const Run& run, Quotes quotes) {
    const Outcomes all = outcomes_of(run, vantage_);
    out_.append(",\"").append(name) += "\":";
    outcome(all[0], run, quotes);
    if (all.size() == 1) return;
    out_.append(",\"").append(name) += "_any_of\":[";
    for (size_t i = 0; i < all.size(); ++i) {
      if (i > 0) out_ += ',';
      outcome(all[i], run, quotes);
    }
    out_ += ']';
  }

  std::string& out_;
  const openflow::Names& names_;
  const Probe& probe_;
  const SequenceProbe* sequence_;
  const Vantage& vantage_;
  size_t sent_at_ = 0;  // where the probe's own bytes stand in `out_`
  size_t sent_size_ = 0;
};

std::string outcome_text(const Run& run, const Vantage& vantage, const Probe& probe, const openflow::Names& names) {
  std::vector<std::string> choices;
  for (const Outcome& outcome : outcomes_of(run, vantage)) {
    std::vector<std::string> ports;
    for (const Emission* emission : outcome) {
      const bool changed = as_parsed(emission->header) != as_parsed(probe.packet);
      ports.push_back(printable(openflow::port_text(emission->port, names)) + (changed ? " (rewritten)" : ""));
    }
    choices.push_back(ports.empty() ? "dropped" : fmt::format("to {}", fmt::join(ports, ", ")));
  }
  return fmt::format("{}", fmt::join(choices, " or "));
}

}  // namespace

void append_number(std::string& out, std::string_view prefix, uint64_t number) {
  const fmt::format_int digits(number);
  out.append(prefix).append(digits.data(), digits.size());
}

void append_string(std::string& out, std::string_view prefix, std::string_view text) {
  out += prefix;
  append_json_string(out, text);
}

void append_lines(std::string& out, std::string_view prefix, RuleSpan rules) {
  out.append(prefix) += '[';
  for (size_t i = 0; i < rules.size(); ++i) append_number(out, i == 0 ? "" : ",", rules[i]->line);
  out += ']';
}

std::string rule_text(const Rule& rule, const openflow::Names& names) {
  return printable(openflow::entry_text(rule, names)) + " actions=" + printable(rule.actions->text);
}

void append_json(std::string& out, const RuleReport& report) {
  const Rule& rule = report.rule;
  const Finding& finding = report.finding;
  const openflow::Names& names = report.dump.names;
  append_number(out, R"({"line":)", rule.line);
  if (report.names_switch) append_string(out, R"(,"switch":)", report.dump.name);
  append_number(out, R"(,"table":)", rule.table);
  if (const auto name = names.tables().find(rule.table); name != names.tables().end()) {
    append_string(out, R"(,"table_name":)", name->second);
  }
  append_number(out, R"(,"priority":)", rule.priority);
  append_string(out, R"(,"match":)", openflow::match_text(rule, names));
  append_string(out, R"(,"actions":)", rule.actions->text);
  append_string(out, R"(,"verdict":)", name_of(finding.verdict));
  if (const Probe* probe = probe_of(finding)) {
    out += R"(,"probe":)";
    ProbeWriter(out, report, *probe, finding.sequence.get()).write();
    if (report.probe_number) append_number(out, R"(,"probe_number":)", *report.probe_number);
  }
  if (!finding.probe) {
    append_lines(out, R"(,"because":)", finding.because);
    append_string(out, R"(,"reason":)", finding.reason);
  }
  if (!report.ambiguous_with.empty()) append_lines(out, R"(,"ambiguous_with":)", report.ambiguous_with);
  for (const auto& one : report.priority_probes) {
    append_lines(out, &one == report.priority_probes.data() ? R"(,"priority_probes":[{"beats":)" : R"(,{"beats":)",
                 one.second);
    out += R"(,"probe":)";
    ProbeWriter(out, report, one.first).write();
    out += &one == &report.priority_probes.back() ? "}]" : "}";
  }
  out += '}';
}

void append_text(std::string& out, const RuleReport& report) {
  const Finding& finding = report.finding;
  const openflow::Names& names = report.dump.names;
  const Probe* probe = probe_of(finding);
  out += fmt::format("  line {}: {}  {}\n", report.rule.line,
                     painted(name_of(finding.verdict), probe != nullptr ? Tone::kGood : Tone::kWarning),
                     rule_text(report.rule, names));
  if (finding.sequence) {
    for (const Datagram& earlier : finding.sequence->before)
      out += fmt::format("    after {}\n", openflow::header_text(earlier.header));
  }
  if (probe != nullptr) {
    const Vantage& vantage = report.vantages[probe->vantage];
    out += fmt::format("    {}\n    with the rule: {}; without: {}\n", openflow::header_text(probe->packet),
                       outcome_text(probe->present, vantage, *probe, names),
                       outcome_text(probe->absent, vantage, *probe, names));
  } else if (!report.omits_reason) {
    out += fmt::format("    {}\n", printable(finding.reason));
  }
  for (const auto& [order, beats] : report.priority_probes) {
    out += fmt::format("    beats {}: {}\n", name_rules(beats), openflow::header_text(order.packet));
  }
}

void append_rivals_text(std::string& out, const Rule& rule, RuleSpan rivals, const openflow::Names& names) {
  out += fmt::format("  line {}: {}\n    overlaps {}, with other actions\n", rule.line, rule_text(rule, names),
                     name_rules(rivals));
}

void append_pcap(std::string& records, const RuleReport& report) {
  const Finding& finding = report.finding;
  const uint32_t line = report.rule.line;
  uint32_t place = 0;
  if (finding.sequence) {
    for (const Datagram& earlier : finding.sequence->before)
      append_pcap_record(records, compose_frame(earlier), line, place++);
  }
  if (const Probe* probe = probe_of(finding))
    append_pcap_record(records, frame_of(*probe, finding.sequence.get()), line, place);
  for (const auto& [order, beats] : report.priority_probes)
    append_pcap_record(records, compose_frame(order.packet), line);
}

}  // namespace flowproof::cli
