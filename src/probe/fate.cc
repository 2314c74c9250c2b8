#include "probe/fate.h"

#include "model/frame.h"

namespace flowproof {

Sighting::Sighting(Port at, const Header& seen) : port(at) {
  std::copy_n(seen.words.begin(), kWireWords, header.begin());
}

Header Sighting::packet() const {
  Header whole;
  std::ranges::copy(header, whole.words.begin());
  return whole;
}

std::vector<Fate> fates_of(const Run& run, const Vantage& vantage) {
  std::vector<Fate> fates;
  for (const Outcome& outcome : outcomes_of(run, vantage)) {
    Fate fate;
    for (const Emission* emission : outcome) fate.emplace_back(emission->port, as_parsed(emission->header));
    std::ranges::sort(fate);
    if (!is_among(fate, fates)) fates.push_back(std::move(fate));
  }
  return fates;
}

}  // namespace flowproof
