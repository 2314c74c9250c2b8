// Other programs, started without a shell, so that no name or flow can be taken for a command.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

namespace flowproof::lab {

using Arguments = std::vector<std::string>;

// Runs a program to its end and returns its output. Throws Error, with that output, if it fails.
std::string run_program(const Arguments& arguments, const std::string& input = {});

// Stopped when it goes out of scope, and by the kernel if we die first.
class Daemon {
 public:
  Daemon(const Arguments& arguments, const Arguments& environment, const std::string& log_path);
  Daemon(const Daemon&) = delete;
  Daemon& operator=(const Daemon&) = delete;
  ~Daemon();
  bool is_running();

 private:
  pid_t pid_;
};

}  // namespace flowproof::lab
