#include "modelcheck/search.h"

#include <atomic>

#include "base/parallel.h"
#include "base/random.h"
#include "modelcheck/store.h"

namespace flowproof::check {
namespace {

constexpr size_t kBatch = 8192;
constexpr size_t kGrain = 256;
constexpr uint64_t kSketched = UINT64_MAX;

// One thread's working space.
struct Expansion {
  Store::Tree tree;
  Store::Tree sketch;
  State state;
  Moves moves;
  Transitions transitions;
};

// Threads expand a batch of states while everything is frozen, so they need no lock. One thread then stores what they
// found, in order, and itself expands the states that needed something new, such as a run of the application.
class Search {
 public:
  Search(Model& model, const SearchOptions& options) : model_(model), options_(options), store_(model.layout().size) {
    store_.add(store_.pack(model.initial(), {}), 0);
  }

  SearchResult run() {
    result_.exhausted = options_.strategy == Strategy::kRandomWalks ? walk() : sweep();
    result_.states = store_.size();
    result_.narrowed = narrowed_ || options_.strategy == Strategy::kRandomWalks;
    return std::move(result_);
  }

 private:
  struct Prepared {
    bool done = false;
    boost::container::small_vector<uint64_t, 6> keys;
    std::vector<Store::Tree> sketches;  // one for each key that is kSketched
  };
  struct Arrival {
    uint64_t key = 0;
    Id parent = 0;
  };

  bool sweep() {
    for (size_t next = 0; next < store_.size(); ++result_.depth) {
      if (result_.depth == options_.max_depth) return false;
      for (const size_t level_end = store_.size(); next < level_end;) {
        const size_t count = std::min(kBatch, level_end - next);
        prepare(next, count);
        if (!commit(next, count)) return false;
        next += count;
      }
    }
    return true;
  }

  void prepare(size_t first, size_t count) {
    prepared_.clear();
    prepared_.resize(count);
    if (options_.threads < 2 || count < 2 * kGrain) return;
    model_.catalog().frozen = true;
    parallel_ranges(count, kGrain, options_.threads, [&](size_t begin, size_t end) {
      Expansion work;
      // Giving up on a state is dear, so it is left early where most of them need something new.
      for (size_t i = begin, failures = 0; i < end && failures < 8 + ((i - begin) / 4); ++i) {
        try {
          prepared_[i].done = prepare_one(first + i, work, prepared_[i]);
        } catch (const Unknown&) {
          ++failures;
        }
      }
    });
    model_.catalog().frozen = false;
  }

  bool prepare_one(Id id, Expansion& work, Prepared& prepared) {
    expand(id, work);
    for (const Transition& transition : work.transitions) {
      if (!std::ranges::all_of(transition.findings, [&](Id one) { return met_.contains(one); })) return false;
      if (store_.sketch(transition.state, work.tree, work.sketch)) {
        prepared.keys.push_back(Store::key_of(work.sketch));
      } else {
        prepared.keys.push_back(kSketched);
        prepared.sketches.push_back(work.sketch);
      }
    }
    return true;
  }

  bool commit(size_t first, size_t count) {
    arrivals_.clear();
    size_t done = 0;
    while (done < count && goes_on(done == 0) && gather(first + done, prepared_[done])) ++done;
    // Storing is bound by cache misses, which overlap if they are announced.
    constexpr size_t kAhead = 16;
    for (size_t i = 0; i < arrivals_.size(); ++i) {
      if (i + kAhead < arrivals_.size()) store_.prefetch(arrivals_[i + kAhead].key);
      if (store_.size() >= options_.max_states && !store_.contains(arrivals_[i].key)) return false;
      store_.add(arrivals_[i].key, arrivals_[i].parent);
    }
    return done == count;
  }

  bool gather(Id id, Prepared& prepared) {
    if (prepared.done) {
      result_.transitions += prepared.keys.size();
      auto sketch = prepared.sketches.begin();
      for (const uint64_t key : prepared.keys) {
        arrivals_.push_back({key == kSketched ? store_.complete(*sketch++) : key, id});
      }
      return true;
    }
    expand(id, work_);
    for (const Transition& transition : work_.transitions) {
      ++result_.transitions;
      arrivals_.push_back({store_.pack(transition.state, work_.tree), id});
      if (!transition.findings.empty() && !note(transition, [&] { return moves_to(id); })) return false;
    }
    return true;
  }

  void expand(Id id, Expansion& work) {
    store_.unpack(id, work.tree, work.state);
    model_.enabled(work.state, work.moves);
    if (options_.strategy != Strategy::kFull) {
      if (narrow(options_.strategy, model_, work.state, work.moves)) narrowed_ = true;
    } else if (options_.reduces) {
      reduce(model_, work.state, work.moves);
    }
    work.transitions.clear();
    for (const Move& move : work.moves) model_.make(work.state, move, work.transitions);
  }

  // Only parents are stored; the moves between them are found again.
  Moves moves_to(Id id) {
    Moves moves;
    Expansion work;
    State child;
    for (; id != 0; id = store_.parent(id)) {
      store_.unpack(id, work.tree, child);
      expand(store_.parent(id), work);
      moves.push_back(std::ranges::find(work.transitions, child, &Transition::state)->move);
    }
    std::ranges::reverse(moves);
    return moves;
  }

  bool walk() {
    Random random(options_.seed);
    for (size_t number = 0; number < options_.walks; ++number) {
      Moves path;
      State state = model_.initial();
      for (model_.enabled(state, work_.moves); !work_.moves.empty(); model_.enabled(state, work_.moves)) {
        if (store_.size() >= options_.max_states || !goes_on(path.empty() && number % 64 == 0)) return false;
        work_.transitions.clear();
        model_.make(state, random.pick(work_.moves), work_.transitions);
        const Transition& taken = random.pick(work_.transitions);
        ++result_.transitions;
        store_.add(store_.pack(taken.state, {}), 0);
        if (!note(taken, [&] { return path; })) return false;
        path.push_back(taken.move);
        state = taken.state;
      }
      result_.depth = std::max(result_.depth, path.size());
    }
    return true;
  }

  // Takes note of what a transition found, and returns whether the search goes on.
  bool note(const Transition& transition, const std::function<Moves()>& moves_before) {
    for (const Id id : transition.findings) {
      if (!met_.insert(id).second) continue;
      const Finding& finding = model_.catalog().findings[id];
      const auto is_same = [&](const Finding& other) { return same_cause(finding, other); };
      if (finding.kind != Finding::Kind::kViolation) {
        if (std::ranges::none_of(result_.remarks, is_same)) result_.remarks.push_back(finding);
      } else if ((options_.only == nullptr || is_same(*options_.only)) &&
                 (options_.finds_all || result_.violations.empty()) &&
                 std::ranges::none_of(result_.violations, is_same, &Counterexample::finding)) {
        Moves moves = moves_before();
        moves.push_back(transition.move);
        result_.violations.push_back({finding, std::move(moves)});
      }
    }
    return options_.finds_all || result_.violations.empty();
  }

  // The caller is asked when it is due, and whenever the application has run, which may have taken long.
  bool goes_on(bool due) {
    const size_t questions = model_.controller().questions();
    if (!options_.goes_on || (!due && questions == questions_)) return true;
    questions_ = questions;
    result_.states = store_.size();
    return options_.goes_on(result_);
  }

  Model& model_;
  const SearchOptions& options_;
  Store store_;
  SearchResult result_;
  Expansion work_;
  std::vector<Prepared> prepared_;
  std::vector<Arrival> arrivals_;
  std::set<Id> met_;
  size_t questions_ = 0;
  std::atomic<bool> narrowed_ = false;
};

}  // namespace

bool SearchResult::is_complete() const {
  return exhausted && !narrowed && std::ranges::count(remarks, Finding::Kind::kCut, &Finding::kind) == 0;
}

SearchResult search(Model& model, const SearchOptions& options) { return Search(model, options).run(); }

}  // namespace flowproof::check
