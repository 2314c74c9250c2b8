// The commands, as plain functions of their options. Each returns its exit status, or throws Error.
// Only arguments.cc knows how they are spelled on the command line.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace flowproof::cli {

constexpr int kNothingFound = 0;
constexpr int kFaultFound = 1;
constexpr int kTrouble = 2;

int run(int argc, char** argv);

struct ProbesOptions {
  std::string file;
  std::string groups;
  std::string ports;
  std::string miss = "drop";
  std::string pcap;
  uint64_t seed = 1;
  int64_t budget = 0;    // 0: the search's default
  unsigned threads = 0;  // 0: one for each core
  bool priority = false;
  bool all = false;
  bool json = false;
};
int run_probes(const ProbesOptions& options);

struct ColorsOptions {
  std::string topology;
  int fields = 1;
  bool json = false;
};
int run_colors(const ColorsOptions& options);

}  // namespace flowproof::cli
