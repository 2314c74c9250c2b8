#include "base/heap.h"

#include <malloc.h>
#include <sys/mman.h>

#include <atomic>
#include <memory>

namespace flowproof {
namespace {

constexpr int kStep = 30 << 20;
std::atomic<bool> preferred = false;

}  // namespace

void prefer_huge_pages() {
  mallopt(M_TOP_PAD, kStep);
  mallopt(M_MMAP_THRESHOLD, kStep);
  mallopt(M_TRIM_THRESHOLD, 8 * kStep);
  preferred = true;
  follow_heap_preference();
}

void follow_heap_preference() {
  constexpr size_t kPage = 4096;
  if (!preferred) return;
  // The block goes back to the heap at once, and the advice stays with its addresses. It is only advice.
  const auto block = std::make_unique_for_overwrite<char[]>(kStep - kPage);
  void* start = block.get();
  size_t size = kStep - kPage;
  if (std::align(kPage, kPage, start, size) != nullptr) madvise(start, size, MADV_HUGEPAGE);
}

}  // namespace flowproof
