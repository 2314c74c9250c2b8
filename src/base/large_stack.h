#pragma once

#include <functional>

namespace flowproof {

// Calls `work` on a stack of 256 MiB, of which only what it uses takes memory, and passes on what it throws.
void on_large_stack(const std::function<void()>& work);

}  // namespace flowproof
