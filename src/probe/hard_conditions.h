// For the few lists of conditions that WordSolver's short search cannot settle: they go to CaDiCaL, bit by bit.
#pragma once

#include "probe/word_solver.h"

namespace flowproof {

// Leans toward `solution`. After a yes, `bits` has the values of all the bits that the conditions read.
Answer solve_by_bits(const Formulas& formulas, std::span<const Literal> conditions, std::span<const uint64_t> solution,
                     int64_t& budget, std::vector<Term>& bits, Reasons& clash);

}  // namespace flowproof
