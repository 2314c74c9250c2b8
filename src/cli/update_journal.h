// The file that holds an update's journal. Only one run at a time can have it.
#pragma once

#include "network/event.h"
#include "schedule/journal.h"

namespace flowproof::cli {

// All of it throws Error.
class JournalFile {
 public:
  JournalFile(std::string path, bool must_exist);
  JournalFile(const JournalFile&) = delete;
  JournalFile& operator=(const JournalFile&) = delete;
  ~JournalFile();

  // Also cuts off a last line that is not whole.
  schedule::Journal read();
  // Takes effect with the next line, so that a run that is refused leaves the last one's journal to roll back by.
  void clear() { is_to_be_cleared_ = true; }
  // Writes a line for each item, and returns once they are on the disk.
  void append(const Json& lines);

 private:
  void cut_to(size_t bytes);
  [[noreturn]] void fail() const;

  std::string path_;
  int descriptor_;
  bool is_to_be_cleared_ = false;
};

}  // namespace flowproof::cli
