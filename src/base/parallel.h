#pragma once

#include <cstddef>
#include <functional>

namespace flowproof {

// Calls work(0) … work(count - 1) in that order of starting, on the caller's thread and on a pool that it grows
// to `threads` in all.
// If several throw, the exception of the lowest index is rethrown, so errors do not depend on timing.
void parallel_for(size_t count, unsigned threads, const std::function<void(size_t)>& work);

// The same over the ranges [begin, end), of at most `grain` items each, that make up [0, count).
void parallel_ranges(size_t count, size_t grain, unsigned threads,
                     const std::function<void(size_t begin, size_t end)>& work);

}  // namespace flowproof
