#include "probe/survey.h"

#include "base/large_stack.h"
#include "base/parallel.h"
#include "probe/rule_decider.h"
#include "probe/sequence_search.h"
#include "probe/set_cover.h"
#include "probe/ties.h"

namespace flowproof {
namespace {

// Batches that run side by side know nothing of each other, so that the threads change no result.
constexpr size_t kBatchesAtOnce = 8;

struct Entry {
  const Rule* rule = nullptr;
  std::optional<Verdict> verdict;
  std::optional<uint32_t> probe;
  std::vector<const Rule*> because;
  std::string reason;
  std::unique_ptr<Header> hint;
};

// A probe or a sequence, with the entries that it proves.
struct Proof {
  Header packet;
  size_t vantage = 0;
  std::shared_ptr<const SequenceProbe> sequence;
  std::vector<uint32_t> entries;

  bool is_tunnelled() const { return vantage != 0; }
};

struct Batch {
  uint32_t begin = 0;
  uint32_t end = 0;
  std::vector<Proof> proofs;
};

// Narrow rules go first: their probes pass the wide ones anyway.
auto place_in_order(const Rule& rule) {
  using namespace field;
  const bool has_slice = rule.match.mask(kMetadata) != 0;
  int fixed = 0;
  for (const Term& term : rule.match.terms()) fixed += std::popcount(term.mask);
  return std::tuple(!has_slice, rule.match.value(kMetadata), fixed <= std::popcount(rule.match.mask(kMetadata)),
                    -rule.table);
}

}  // namespace

class Survey::Results {
 public:
  Results(const Prober& prober, const SurveyOptions& options) : prober_(prober), options_(options) {
    std::unique_ptr<const LookupGraph> graph;
    parallel_for(2, options.threads, [&](size_t job) {
      if (job == 0) graph = LookupGraph::build(prober.pipeline(), prober.vantages().back().tunnels);
      if (job == 1) list_rules();
    });
    in_batches([&](Batch& batch) { on_large_stack([&] { decide(batch, graph.get()); }); });
    graph.reset();
    const auto is_stateful = [](const Entry& entry) { return entry.verdict == Verdict::kStateful; };
    if (!should_stop() && std::ranges::any_of(entries_, is_stateful)) {
      std::vector<Header> known;
      known.reserve(proofs_.size());
      for (const Proof& proof : proofs_) known.push_back(proof.packet);
      sequences_.emplace(prober.pipeline(), prober.vantages(), known, options.threads);
      in_batches([&](Batch& batch) { find_sequences(batch); });
    }
    keep_a_cover();
  }

  const Entry& entry(const Rule& rule) const { return entries_[positions_.at(&rule)]; }
  size_t probe_count() const { return proofs_.size(); }

  std::optional<Finding> finding(const Rule& rule) const {
    const Entry& own = entry(rule);
    if (!own.verdict) return std::nullopt;
    Finding finding{.verdict = *own.verdict, .because = own.because, .reason = own.reason};
    if (!own.probe) return finding;
    const Proof& proof = proofs_[*own.probe];
    if (proof.sequence) {
      finding.sequence = sequences_->retry(rule, *proof.sequence);
    } else {
      finding.probe = Probe{.packet = proof.packet, .vantage = proof.vantage};
      try_probe_through_ties(prober_.pipeline(), rule, prober_.vantages()[proof.vantage], *finding.probe);
    }
    return finding;
  }

 private:
  bool should_stop() const { return options_.should_stop && options_.should_stop(); }

  void list_rules() {
    std::vector<std::pair<decltype(place_in_order(Rule())), const Rule*>> rules;
    for (const Rule* rule : prober_.pipeline().rules()) rules.emplace_back(place_in_order(*rule), rule);
    std::ranges::stable_sort(rules, {}, [](const auto& one) { return one.first; });
    entries_.reserve(rules.size());
    for (const auto& [place, rule] : rules) {
      positions_[rule] = entries_.size();
      entries_.push_back({rule});
    }
    is_settled_.resize(entries_.size());
  }

  // A batch is a run of entries that ends, if it can, where the metadata changes.
  std::vector<Batch> batches() const {
    constexpr size_t kLeast = 200;
    constexpr size_t kMost = 1000;
    const size_t size = std::clamp(entries_.size() / kBatchesAtOnce, kLeast, kMost);
    const auto slice_of = [&](size_t i) { return entries_[i].rule->match.value(field::kMetadata); };
    std::vector<Batch> all;
    for (uint32_t begin = 0, end = 0; begin < entries_.size(); begin = end) {
      end = std::min(begin + size, entries_.size());
      while (end < entries_.size() && end - begin < 4 * kMost && slice_of(end) == slice_of(end - 1)) ++end;
      all.push_back({begin, end});
    }
    return all;
  }

  void in_batches(const std::function<void(Batch&)>& work) {
    std::vector<Batch> all = batches();
    for (size_t first = 0, count = 0; first < all.size() && !should_stop(); first += count) {
      count = std::min(kBatchesAtOnce, all.size() - first);
      // The rules that all slices share come last, when their probes have passed most of them.
      if (count > 1 && first + count == all.size() && all.size() > 2) --count;
      parallel_for(count, options_.threads, [&](size_t i) { work(all[first + i]); });
      for (size_t i = 0; i < count; ++i) take_proofs(all[first + i]);
    }
  }

  void take_proofs(Batch& batch) {
    for (Proof& proof : batch.proofs) {
      for (const uint32_t position : proof.entries) {
        Entry& entry = entries_[position];
        if (!entry.verdict && options_.on_decided) options_.on_decided(1);
        if (!proof.sequence) entry = {.rule = entry.rule, .verdict = Verdict::kProvable};
        is_settled_[position] = true;
      }
      proofs_.push_back(std::move(proof));
    }
    for (uint32_t i = batch.begin; i < batch.end; ++i) {
      is_settled_[i] = is_settled_[i] || entries_[i].verdict != Verdict::kStateful;
    }
  }

  void keep_a_cover() {
    std::vector<bool> has_plain_probe(entries_.size());
    for (const Proof& proof : proofs_) {
      if (proof.is_tunnelled()) continue;
      for (const uint32_t position : proof.entries) has_plain_probe[position] = true;
    }
    std::vector<std::vector<uint32_t>> sets;
    sets.reserve(proofs_.size());
    for (Proof& proof : proofs_) {
      std::erase_if(proof.entries,
                    [&](uint32_t position) { return proof.is_tunnelled() && has_plain_probe[position]; });
      sets.push_back(std::exchange(proof.entries, {}));
    }
    std::vector<Proof> kept;
    for (const uint32_t index : choose_cover(sets, entries_.size())) {
      for (const uint32_t position : sets[index]) entries_[position].probe = kept.size();
      kept.push_back(std::move(proofs_[index]));
    }
    proofs_ = std::move(kept);
  }

  // Which rules a batch still tries its probes on.
  class Wanted {
   public:
    explicit Wanted(const Results& results) : results_(results) {}

    bool is_open(uint32_t position) const {
      const auto known = rules_.find(position);
      return !results_.is_settled_[position] && (known == rules_.end() || known->second.state == State::kOpen);
    }
    void give_up(uint32_t position) { rules_[position].state = State::kHopeless; }
    void note(const Proof& proof) {
      for (const uint32_t position : proof.entries) {
        rules_[position] = {proof.is_tunnelled() ? State::kNeedsTunnel : State::kProved, rules_[position].tries};
      }
    }
    // A rule that many probes pass is tried with the first few only; one that has a probe, so that the cover has a
    // choice. A tunnel is used only where a rule's own search has found nothing else.
    bool take_a_try(const Rule* rule, bool is_tunnelled) {
      constexpr unsigned kTries = 4;
      const auto position = results_.positions_.find(rule);
      if (position == results_.positions_.end() || results_.is_settled_[position->second]) return false;
      auto& [state, tries] = rules_[position->second];
      return state != State::kHopeless && (!is_tunnelled || state == State::kNeedsTunnel) && ++tries <= kTries;
    }

   private:
    enum class State : uint8_t { kOpen, kProved, kNeedsTunnel, kHopeless };
    struct Progress {
      State state = State::kOpen;
      unsigned tries = 0;
    };
    const Results& results_;
    boost::unordered_flat_map<uint32_t, Progress> rules_;
  };

  void decide(Batch& batch, const LookupGraph* graph) {
    RuleDecider decider(prober_, graph);
    Wanted wanted(*this);
    for (uint32_t i = batch.begin; i < batch.end && !should_stop(); ++i) {
      if (!wanted.is_open(i)) continue;
      Entry& entry = entries_[i];
      auto [finding, hint] = decider.decide(*entry.rule, i);
      entry = {entry.rule,
               finding.verdict,
               std::nullopt,
               std::move(finding.because),
               std::move(finding.reason),
               hint ? std::make_unique<Header>(*hint) : nullptr};
      if (options_.on_decided) options_.on_decided(1);
      if (!finding.probe) {
        wanted.give_up(i);
        continue;
      }
      Proof& proof = batch.proofs.emplace_back(Proof{finding.probe->packet, finding.probe->vantage, nullptr, {i}});
      const auto is_wanted = [&](const Rule* one) { return wanted.take_a_try(one, proof.is_tunnelled()); };
      for (const Rule* rule : decider.also_proved(*entry.rule, *finding.probe, is_wanted))
        proof.entries.push_back(positions_.at(rule));
      wanted.note(proof);
    }
  }

  void find_sequences(Batch& batch) {
    Wanted wanted(*this);
    for (uint32_t i = batch.begin; i < batch.end && !should_stop(); ++i) {
      if (!wanted.is_open(i)) continue;
      Random random(prober_.options().seed, ~uint64_t{i});
      const auto sequence = sequences_->find(*entries_[i].rule, entries_[i].hint.get(), random);
      if (!sequence) continue;
      Proof& proof = batch.proofs.emplace_back(Proof{.sequence = sequence, .entries = {i}});
      for (const Rule* rule : sequences_->rules_on(*sequence)) {
        if (rule == entries_[i].rule || !wanted.take_a_try(rule, false) || !sequences_->retry(*rule, *sequence))
          continue;
        proof.entries.push_back(positions_.at(rule));
      }
      wanted.note(proof);
    }
  }

  Prober prober_;
  SurveyOptions options_;
  std::vector<Entry> entries_;
  boost::unordered_flat_map<const Rule*, uint32_t> positions_;
  std::vector<bool> is_settled_;  // no more probes are to be tried on the entry; it changes only between batches
  std::vector<Proof> proofs_;
  std::optional<SequenceSearch> sequences_;
};

Survey::Survey(const Prober& prober, const SurveyOptions& options)
    : results_(std::make_unique<Results>(prober, options)) {}

Survey::~Survey() = default;

std::optional<Verdict> Survey::verdict(const Rule& rule) const { return results_->entry(rule).verdict; }

std::optional<Finding> Survey::finding(const Rule& rule) const { return results_->finding(rule); }

std::optional<size_t> Survey::probe_number(const Rule& rule) const { return results_->entry(rule).probe; }

size_t Survey::probe_count() const { return results_->probe_count(); }

}  // namespace flowproof
