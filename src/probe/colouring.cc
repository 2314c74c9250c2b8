#include "probe/colouring.h"

#include <algorithm>
#include <cadical.hpp>
#include <numeric>
#include <optional>
#include <set>
#include <tuple>

namespace flowproof {
namespace {

constexpr unsigned kUncoloured = ~0U;

unsigned first_free(const std::vector<size_t>& neighbours, const std::vector<unsigned>& colours) {
  std::vector<bool> taken(neighbours.size() + 1);
  for (const size_t other : neighbours) {
    if (colours[other] < taken.size()) taken[colours[other]] = true;
  }
  return static_cast<unsigned>(std::find(taken.begin(), taken.end(), false) - taken.begin());
}

// Always colours next the node that sees the most colours (DSATUR).
std::vector<unsigned> colour_greedily(const Conflicts& conflicts) {
  std::vector<unsigned> colours(conflicts.size(), kUncoloured);
  std::vector<std::set<unsigned>> seen(conflicts.size());
  const auto key = [&](size_t node) { return std::tuple(seen[node].size(), conflicts[node].size(), ~node); };
  std::set<std::tuple<size_t, size_t, size_t>> waiting;
  for (size_t node = 0; node < conflicts.size(); ++node) waiting.insert(key(node));
  while (!waiting.empty()) {
    const size_t node = ~std::get<2>(waiting.extract(std::prev(waiting.end())).value());
    colours[node] = first_free(conflicts[node], colours);
    for (const size_t other : conflicts[node]) {
      if (colours[other] != kUncoloured || seen[other].contains(colours[node])) continue;
      waiting.erase(key(other));
      seen[other].insert(colours[node]);
      waiting.insert(key(other));
    }
  }
  return colours;
}

// A large set of nodes that all conflict: no colouring has fewer colours.
std::vector<size_t> large_clique(const Conflicts& conflicts) {
  constexpr size_t kStarts = 256;
  const auto degree = [&](size_t node) { return conflicts[node].size(); };
  std::vector<size_t> starts(conflicts.size());
  std::iota(starts.begin(), starts.end(), 0);
  std::ranges::stable_sort(starts, std::greater(), degree);
  starts.resize(std::min(starts.size(), kStarts));
  std::vector<size_t> best;
  for (const size_t start : starts) {
    std::vector<size_t> clique{start};
    for (std::vector<size_t> open = conflicts[start]; !open.empty() && clique.size() + open.size() > best.size();) {
      clique.push_back(*std::ranges::max_element(open, {}, degree));
      std::vector<size_t> rest;
      std::ranges::set_intersection(open, conflicts[clique.back()], std::back_inserter(rest));
      open = std::move(rest);
    }
    if (clique.size() > best.size()) best = std::move(clique);
  }
  return best;
}

// Nodes with fewer than `count` conflicts can be coloured last, whatever the others get. Returns them, in the order
// that they came loose.
std::vector<size_t> peel(const Conflicts& conflicts, unsigned count) {
  std::vector<size_t> degree(conflicts.size());
  std::vector<size_t> loose;
  for (size_t node = 0; node < conflicts.size(); ++node) {
    degree[node] = conflicts[node].size();
    if (degree[node] < count) loose.push_back(node);
  }
  for (size_t i = 0; i < loose.size(); ++i) {
    for (const size_t other : conflicts[loose[i]]) {
      if (degree[other]-- == count) loose.push_back(other);
    }
  }
  return loose;
}

// Whether `count` colours are enough, if the solver can tell; if they are, `colours` gets them.
std::optional<bool> colour_with(const Conflicts& conflicts, unsigned count, const std::vector<size_t>& clique,
                                int conflict_limit, std::vector<unsigned>& colours) {
  constexpr size_t kMaxClauses = 20'000'000;
  const std::vector<size_t> loose = peel(conflicts, count);
  std::vector<bool> hard(conflicts.size(), true);
  for (const size_t node : loose) hard[node] = false;
  size_t clauses = 0;
  for (size_t node = 0; node < conflicts.size(); ++node) clauses += hard[node] ? conflicts[node].size() * count / 2 : 0;
  if (clauses > kMaxClauses) return std::nullopt;

  CaDiCaL::Solver solver;
  solver.set("quiet", 1);
  const auto has = [&](size_t node, unsigned colour) { return static_cast<int>((node * count) + colour + 1); };
  for (size_t node = 0; node < conflicts.size(); ++node) {
    if (!hard[node]) continue;
    for (unsigned colour = 0; colour < count; ++colour) solver.add(has(node, colour));
    solver.add(0);
    for (const size_t other : conflicts[node]) {
      for (unsigned colour = 0; other > node && hard[other] && colour < count; ++colour) {
        for (const int literal : {-has(node, colour), -has(other, colour), 0}) solver.add(literal);
      }
    }
  }
  // Colours are interchangeable, so fixing the clique's loses nothing.
  for (unsigned i = 0; i < clique.size(); ++i) {
    for (const int literal : {has(clique[i], i), 0}) solver.add(literal);
  }
  solver.limit("conflicts", conflict_limit);
  constexpr int kSatisfiable = 10;
  const int status = solver.solve();
  if (status != kSatisfiable) return status == 0 ? std::nullopt : std::optional(false);

  std::ranges::fill(colours, kUncoloured);
  for (size_t node = 0; node < conflicts.size(); ++node) {
    for (unsigned colour = 0; hard[node] && colour < count; ++colour) {
      if (solver.val(has(node, colour)) > 0) colours[node] = colour;
    }
  }
  for (size_t i = loose.size(); i-- > 0;) colours[loose[i]] = first_free(conflicts[loose[i]], colours);
  return true;
}

unsigned count_colours(const std::vector<unsigned>& colours) {
  return colours.empty() ? 0 : std::ranges::max(colours) + 1;
}

}  // namespace

Conflicts conflicts_of(const Topology& topology, int fields) {
  const auto normalise = [](Conflicts& conflicts) {
    for (size_t node = 0; node < conflicts.size(); ++node) {
      std::vector<size_t>& others = conflicts[node];
      std::erase(others, node);
      std::ranges::sort(others);
      others.erase(std::unique(others.begin(), others.end()), others.end());
    }
  };
  Conflicts neighbours(topology.switches.size());
  for (const auto& [a, b] : topology.links) {
    neighbours[a.node].push_back(b.node);
    neighbours[b.node].push_back(a.node);
  }
  normalise(neighbours);
  if (fields == 1) return neighbours;
  Conflicts conflicts = neighbours;
  for (size_t node = 0; node < neighbours.size(); ++node) {
    for (const size_t between : neighbours[node]) {
      conflicts[node].insert(conflicts[node].end(), neighbours[between].begin(), neighbours[between].end());
    }
  }
  normalise(conflicts);
  return conflicts;
}

Colouring colour(const Conflicts& conflicts, int conflict_limit) {
  Colouring best{.colours = colour_greedily(conflicts), .optimal = true};
  const std::vector<size_t> clique = large_clique(conflicts);
  for (best.count = count_colours(best.colours); best.count > clique.size(); best.count = count_colours(best.colours)) {
    const std::optional<bool> fewer = colour_with(conflicts, best.count - 1, clique, conflict_limit, best.colours);
    best.optimal = fewer.has_value();
    if (!fewer.value_or(false)) break;
  }
  return best;
}

}  // namespace flowproof
