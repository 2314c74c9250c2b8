// The one place that reads users' files, so that every reader takes them as they are really saved.
#pragma once

#include <string>

namespace flowproof {

// Checked while unpacking, so that a compression bomb is refused early.
constexpr size_t kMaxInputBytes = size_t{1} << 30;

struct Input {
  std::string name;  // for messages
  std::string text;  // UTF-8
};

// Reads a file, or standard input for "-", gzipped or not, and decodes it. Throws Error.
Input read_input(const std::string& path, size_t limit = kMaxInputBytes);

// Turns UTF-16 and UTF-32 into UTF-8, and drops byte-order marks, terminal colours and other invisible padding.
// Line numbers are kept. Throws Error for data that is not text.
Input decode_input(std::string name, std::string raw);

}  // namespace flowproof
