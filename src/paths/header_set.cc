#include "paths/header_set.h"

#include <bdd.h>

#include <bit>
#include <bitset>
#include <boost/unordered/unordered_flat_set.hpp>
#include <memory>

#include "base/random.h"
#include "model/validity.h"
#include "paths/diagram.h"

// The header gives these names to its C++ wrappers; the plain functions are the ones without reference counting.
#undef bdd_ithvar

namespace flowproof {
namespace {

constexpr unsigned kBits = kWords * 64;

// The order of the variables decides every cost. What is constant in a lookup comes first, where it is cheap to fix.
// Then the destination: routes differ there and agree below, so they share the rest of their diagrams. That includes
// the input port and the sources, which port security ties together in one large diagram.
struct Order {
  std::array<uint16_t, kBits> bit_at{};
  std::array<uint16_t, kBits> level_of{};
  std::array<uint16_t, kBits / 8> last_level_of_byte{};

  Order() {
    using namespace field;
    std::bitset<kBits> placed;
    uint16_t level = 0;
    std::vector<Slice> slices{kMetadata};
    for (unsigned index = 16; index-- > 0;) slices.push_back(reg(index));
    slices.insert(slices.end(), {at(kWireWords, 0, (kWords - kWireWords) * 64), kEthDst, kIpDst, kIpv6Dst, kEthType,
                                 kVlanTci, mpls_entry(0), kIpProto, kDstPort, kSrcPort, at(kTcpFlags.word(), 0, 64),
                                 kInPort, kEthSrc, kIpSrc, kIpv6Src, at(0, 0, kWireWords * 64)});
    for (const Slice slice : slices) {
      for (unsigned bit = slice.offset + slice.width; bit-- > slice.offset;) {
        if (placed.test(bit)) continue;
        placed.set(bit);
        bit_at[level] = bit;
        level_of[bit] = last_level_of_byte[bit / 8] = level++;
      }
    }
  }
};
const Order kOrder;
const int kLastPortLevel = kOrder.level_of[field::kInPort.offset];
const int kFirstPortLevel = kLastPortLevel + 1 - field::kInPort.width;

bool bit_of(const Header& header, unsigned bit) { return (header.words[bit / 64] >> (bit % 64) & 1) != 0; }
bool bit_of(const Match& match, unsigned bit) { return (match.in_word(bit / 64).value >> (bit % 64) & 1) != 0; }

std::vector<uint16_t> levels_of(const Match& match) {
  std::vector<uint16_t> levels;
  levels.reserve(64);
  for (const Term& term : match.terms()) {
    for (uint64_t rest = term.mask; rest != 0; rest &= rest - 1)
      levels.push_back(kOrder.level_of[(term.word * 64) + std::countr_zero(rest)]);
  }
  std::ranges::sort(levels);
  return levels;
}

bool has_earlier_mask(const Match* a, const Match* b) {
  const auto shape = [](const Term& term) { return std::pair(term.word, term.mask); };
  return std::ranges::lexicographical_compare(a->terms(), b->terms(), {}, shape, shape);
}

void list_matches(int id, const Match& so_far, size_t limit, std::vector<Match>& found) {
  if (id == 0 || found.size() >= limit) return;
  if (id == 1) return found.push_back(so_far);
  const HeaderSet::Node node = HeaderSet::node(id);
  list_matches(node.low, Match(so_far).set(Slice{}.part(node.bit, 1), 0), limit, found);
  list_matches(node.high, Match(so_far).set(Slice{}.part(node.bit, 1), 1), limit, found);
}

}  // namespace

// The union of matches that all fix the same bits, built from the bottom up, so that no node is made in vain.
class HeaderSet::Trie {
 public:
  static HeaderSet build(std::span<const Match*> matches) {
    diagram::start();
    Trie trie{.levels = levels_of(*matches[0])};
    for (; !trie.levels.empty(); trie.levels.pop_back()) {
      const unsigned bit = kOrder.bit_at[trie.levels.back()];
      const bool one = bit_of(*matches[0], bit);
      if (std::ranges::any_of(matches, [&](const Match* other) { return bit_of(*other, bit) != one; })) break;
      const int rest = trie.common_end.root_;
      trie.common_end = HeaderSet(diagram::node(trie.levels.back(), one ? 0 : rest, one ? rest : 0));
    }
    return trie.below(0, matches);
  }

  HeaderSet below(size_t depth, std::span<const Match*> matches) const {
    if (matches.empty()) return {};
    // Those that agree down to some bit, or a lone one, are a run of nodes with one way on.
    size_t fork = matches.size() == 1 ? levels.size() : depth;
    size_t ones = 0;
    for (; fork < levels.size(); ++fork) {
      const unsigned bit = kOrder.bit_at[levels[fork]];
      const auto terms = matches[0]->terms();
      const size_t index = std::ranges::find(terms, bit / 64, &Term::word) - terms.begin();
      const auto is_zero = [&](const Match* one) { return (one->terms()[index].value >> (bit % 64) & 1) == 0; };
      ones = std::ranges::partition(matches, is_zero).size();
      if (ones != 0 && ones != matches.size()) break;
    }
    HeaderSet rest = common_end;
    if (fork < levels.size()) {
      const HeaderSet low = below(fork + 1, matches.first(matches.size() - ones));
      const HeaderSet high = below(fork + 1, matches.last(ones));
      rest = HeaderSet(diagram::node(levels[fork], low.root_, high.root_));
    }
    while (fork-- > depth) {
      const bool one = bit_of(*matches[0], kOrder.bit_at[levels[fork]]);
      rest = HeaderSet(diagram::node(levels[fork], one ? 0 : rest.root_, one ? rest.root_ : 0));
    }
    return rest;
  }

  std::vector<uint16_t> levels;
  HeaderSet common_end = all();
};

HeaderSet::HeaderSet(int root) : root_(root) {
  if (root_ > 1) bdd_addref(root_);
}

HeaderSet::~HeaderSet() {
  if (root_ > 1) bdd_delref(root_);
}

HeaderSet::HeaderSet(const Match& match) {
  const Match* only = &match;
  *this = Trie::build({&only, 1});
}

HeaderSet HeaderSet::with_bit(unsigned offset) {
  diagram::start();
  return HeaderSet(bdd_ithvar(kOrder.level_of[offset]));
}

HeaderSet HeaderSet::any_of(std::span<const Match> matches) {
  std::vector<const Match*> pointers;
  for (const Match& match : matches) pointers.push_back(&match);
  return any_of(std::move(pointers));
}

HeaderSet HeaderSet::any_of(std::vector<const Match*> matches) {
  if (!std::ranges::is_sorted(matches, has_earlier_mask)) std::ranges::sort(matches, has_earlier_mask);
  HeaderSet all;
  for (auto first = matches.begin(); first != matches.end();) {
    const auto last = std::upper_bound(first, matches.end(), *first, has_earlier_mask);
    all |= Trie::build({first, last});
    first = last;
  }
  return all;
}

// In pairs, so that no set is walked more than a few times.
HeaderSet HeaderSet::joined(std::vector<HeaderSet> sets) {
  for (size_t step = 1; step < sets.size(); step *= 2) {
    for (size_t i = 0; i + step < sets.size(); i += 2 * step) sets[i] |= std::exchange(sets[i + step], {});
  }
  return sets.empty() ? HeaderSet() : std::move(sets[0]);
}

const HeaderSet& HeaderSet::real_packets() {
  using namespace field;
  // A rule cannot match a field without its protocol, so only the fields that IP packets may lack need care.
  static const HeaderSet kReal = [] {
    const HeaderSet ip = any_of(packets_of(Protocol::kIp));
    HeaderSet real = any_of(packets_of(Protocol::kVlan)) | HeaderSet(Match{term(kVlanTci, 0)});
    for (const auto& [fields, packets, zeros] : network_layer_presence()) {
      if (fields[0] == kIsLaterFragment || fields[0] == kIcmpType || fields[0] == kSrcPort.part(8, 8))
        real -= ip - any_of(packets) - HeaderSet(zeros);
    }
    return real;
  }();
  return kReal;
}

HeaderSet HeaderSet::operator&(const HeaderSet& other) const { return HeaderSet(diagram::both(root_, other.root_)); }
HeaderSet HeaderSet::operator|(const HeaderSet& other) const { return HeaderSet(diagram::either(root_, other.root_)); }
HeaderSet HeaderSet::operator-(const HeaderSet& other) const { return HeaderSet(diagram::without(root_, other.root_)); }

HeaderSet HeaderSet::operator^(const HeaderSet& other) const {
  diagram::start();
  return HeaderSet(bdd_xor(root_, other.root_));
}

HeaderSet HeaderSet::given(const Match& constants) const {
  if (root_ <= 1 || constants.terms().empty()) return *this;
  // The generalised cofactor by a cube is the plain one, and stops below the cube's last variable.
  const HeaderSet cube(constants);
  return HeaderSet(bdd_constrain(root_, cube.root_));
}

HeaderSet HeaderSet::given(std::span<const BitFormula> formulas) const {
  if (root_ <= 1 || formulas.empty()) return *this;
  const std::unique_ptr<bddPair, void (*)(bddPair*)> pairs(bdd_newpair(), bdd_freepair);
  for (const auto& [bit, formula] : formulas) bdd_setbddpair(pairs.get(), kOrder.level_of[bit], formula.root_);
  return HeaderSet(bdd_veccompose(root_, pairs.get()));
}

class HeaderSet::Substitution {
 public:
  Substitution(const Cube& constants, const Header& derived, const Formula& formula, Memory& memory)
      : constants_(constants), derived_(derived), formula_(formula), memory_(memory) {
    for (unsigned word = 0; word < kWords; ++word) {
      for (uint64_t rest = constants.mask.words[word] | derived.words[word]; rest != 0;) {
        const unsigned shift = std::countr_zero(rest) & ~7U;
        note_byte((word * 64) + shift);
        rest &= ~(uint64_t{0xff} << shift);
      }
    }
  }

  HeaderSet below(int id) {
    id = past_constants(id);
    if (is_unchanged(id)) return HeaderSet(id);
    uint64_t key = scramble(~static_cast<uint64_t>(id));
    for (const auto& [level, hash] : changes_) key += level >= diagram::level(id) ? hash : 0;
    if (const auto known = memory_.find(key); known != memory_.end()) return known->second.second;

    // A field's value is a run of nodes that all have one way out in common. It becomes one test, made from the
    // bottom up; a test for each bit would copy what lies below each time.
    const int low = past_constants(diagram::low(id));
    const int high = past_constants(diagram::high(id));
    const bool goes_high = low == 0 || (high != 0 && !is_unchanged(high) && way_on(high, low) >= 0);
    const int otherwise = goes_high ? low : high;
    std::vector<std::pair<HeaderSet, bool>> run{{test_of(id), goes_high}};
    int next = goes_high ? high : low;
    for (int way = 0; !is_unchanged(next) && (way = way_on(next, otherwise)) >= 0;) {
      run.emplace_back(test_of(next), way == 1);
      next = past_constants(way == 1 ? diagram::high(next) : diagram::low(next));
    }
    std::ranges::sort(run, std::greater(), [](const auto& one) { return diagram::level(one.first.root_); });
    HeaderSet test = all();
    for (const auto& [ones, wanted] : run) test = wanted ? test & ones : test - ones;
    const HeaderSet passed = test.empty() ? HeaderSet() : below(next);
    const HeaderSet failed = below(otherwise);
    HeaderSet result = failed.empty() ? test & passed : HeaderSet(bdd_ite(test.root_, passed.root_, failed.root_));
    memory_.try_emplace(key, HeaderSet(id), result);
    return result;
  }

 private:
  void note_byte(unsigned first) {
    const auto byte_of = [&](const Header& bits) { return bits.words[first / 64] >> (first % 64) & 0xff; };
    uint64_t hash = scramble(uint64_t{first} << 24 | byte_of(derived_) << 16 | byte_of(constants_.mask) << 8 |
                             byte_of(constants_.value));
    for (uint64_t rest = byte_of(derived_); rest != 0; rest &= rest - 1)
      hash = scramble(hash + formula_(first + std::countr_zero(rest)).root_);
    last_level_ = std::max(last_level_, changes_.emplace_back(kOrder.last_level_of_byte[first / 8], hash).first);
  }
  bool is_unchanged(int id) const { return id <= 1 || diagram::level(id) > last_level_; }
  int past_constants(int id) const {
    while (id > 1) {
      const unsigned bit = kOrder.bit_at[diagram::level(id)];
      if (!bit_of(constants_.mask, bit)) break;
      id = bit_of(constants_.value, bit) ? diagram::high(id) : diagram::low(id);
    }
    return id;
  }
  // The value of a node's bit that does not lead to `otherwise`; -1 if neither does.
  int way_on(int id, int otherwise) const {
    if (past_constants(diagram::low(id)) == otherwise) return 1;
    return past_constants(diagram::high(id)) == otherwise ? 0 : -1;
  }
  HeaderSet test_of(int id) const {
    const unsigned bit = kOrder.bit_at[diagram::level(id)];
    return bit_of(derived_, bit) ? formula_(bit) : with_bit(bit);
  }

  const Cube& constants_;
  const Header& derived_;
  const Formula& formula_;
  Memory& memory_;
  // What becomes of a node follows from the changes at its level and below: a level and a hash for each byte.
  boost::container::small_vector<std::pair<int, uint64_t>, 64> changes_;
  int last_level_ = -1;
};

HeaderSet HeaderSet::given(const Cube& constants, const Header& derived, const Formula& formula, Memory& memory) const {
  return Substitution(constants, derived, formula, memory).below(root_);
}

bool HeaderSet::depends_on_port() const {
  boost::unordered_flat_set<int> seen;
  const auto below = [&](const auto& self, int id) -> bool {
    if (id <= 1 || diagram::level(id) > kLastPortLevel) return false;
    if (diagram::level(id) >= kFirstPortLevel) return true;
    return seen.insert(id).second && (self(self, diagram::low(id)) || self(self, diagram::high(id)));
  };
  return below(below, root_);
}

HeaderSet HeaderSet::ports() const {
  boost::unordered_flat_map<int, HeaderSet> done;
  const auto below = [&](const auto& self, int id) -> HeaderSet {
    while (id > 1 && diagram::level(id) < kFirstPortLevel && (diagram::low(id) == 0 || diagram::high(id) == 0))
      id = diagram::low(id) + diagram::high(id);
    if (id == 0) return {};
    if (id == 1 || diagram::level(id) > kLastPortLevel) return all();
    if (const auto known = done.find(id); known != done.end()) return known->second;
    HeaderSet found = self(self, diagram::low(id));
    if (diagram::level(id) >= kFirstPortLevel) {
      const HeaderSet high = self(self, diagram::high(id));
      found = HeaderSet(diagram::node(diagram::level(id), found.root_, high.root_));
    } else if (!found.is_all()) {
      found |= self(self, diagram::high(id));
    }
    return done.emplace(id, std::move(found)).first->second;
  };
  return below(below, root_);
}

std::vector<Port> HeaderSet::list_ports(size_t limit) const {
  std::vector<Port> found;
  const auto below = [&](const auto& self, int id, int level, unsigned so_far) -> void {
    if (id == 0 || found.size() == limit) return;
    if (level > kLastPortLevel) return found.push_back(static_cast<Port>(so_far));
    const bool tests = id > 1 && diagram::level(id) == level;
    self(self, tests ? diagram::low(id) : id, level + 1, so_far * 2);
    self(self, tests ? diagram::high(id) : id, level + 1, (so_far * 2) + 1);
  };
  below(below, root_, kFirstPortLevel, 0);
  return found;
}

HeaderSet HeaderSet::among_ports(const HeaderSet& ports) const {
  return !ports.is_all() && depends_on_port() ? HeaderSet(bdd_constrain(root_, ports.root_)) : *this;
}

HeaderSet::Node HeaderSet::node(int id) {
  return {kOrder.bit_at[diagram::level(id)], diagram::low(id), diagram::high(id)};
}

bool HeaderSet::contains(const Header& header) const {
  int id = root_;
  while (id > 1) id = bit_of(header, kOrder.bit_at[diagram::level(id)]) ? diagram::high(id) : diagram::low(id);
  return id == 1;
}

void HeaderSet::adjust(Header& header) const {
  for (int id = root_; id > 1;) {
    const unsigned bit = kOrder.bit_at[diagram::level(id)];
    const bool one = bit_of(header, bit);
    const int next = one ? diagram::high(id) : diagram::low(id);
    if (next == 0) header.words[bit / 64] ^= uint64_t{1} << (bit % 64);
    id = next != 0 ? next : (one ? diagram::low(id) : diagram::high(id));
  }
}

Header HeaderSet::example() const {
  using namespace field;
  HeaderSet ordinary = *this;
  for (const Term& wish : {term(kEthType, eth::kIpv4), term(kVlanTci, 0), term(kFragment, 0), term(kIpTtl, 64),
                           term(kIpProto, ip::kUdp), term(kIpProto, ip::kTcp)}) {
    if (HeaderSet narrower = ordinary & HeaderSet(Match{wish}); !narrower.empty()) ordinary = std::move(narrower);
  }
  Header header;
  header.set(kIpDst, 1);
  ordinary.adjust(header);
  make_valid(header);
  return header;
}

HeaderSet HeaderSet::simplified() const { return HeaderSet(bdd_simplify(root_, real_packets().root_)); }

std::vector<Match> HeaderSet::matches(size_t limit) const {
  std::vector<Match> found;
  list_matches(root_, {}, limit, found);
  return found;
}

NodeLimit::NodeLimit(int nodes) {
  diagram::start();
  diagram::limit_nodes(nodes);
}

NodeLimit::~NodeLimit() { diagram::limit_nodes(diagram::kMostNodes); }

}  // namespace flowproof
