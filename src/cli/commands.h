// The commands, as plain functions of their options. Each returns its exit status, or throws Error.
// Only the *arguments.cc files know how they are spelled on the command line.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "daemon/settings.h"

namespace flowproof::cli {

constexpr int kNothingFound = 0;
constexpr int kFaultFound = 1;
constexpr int kTrouble = 2;

int run(int argc, char** argv);
// Hands the arguments, "check" first, to the program flowproof-check.
int run_check(char** arguments);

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
  bool strict = false;
  bool json = false;
};
int run_probes(const ProbesOptions& options);

struct ColorsOptions {
  std::string topology;
  int fields = 1;
  bool json = false;
};
int run_colors(const ColorsOptions& options);

int run_audit(const AuditCommandOptions& options);

struct LabUpOptions {
  std::string topology, folder, controller;
  std::vector<std::string> versions, manners;
  std::string sflow, tags;
  unsigned tag_bits = 32;
  bool hosts = false;
  bool empty = false;
  bool direct = false;
  bool json = false;
};
int run_lab_up(const LabUpOptions& options);

struct LabControllerOptions {
  std::string listen, network;
};
int run_lab_controller(const LabControllerOptions& options);

struct LabFaultOptions {
  std::string verb, folder, place, first, second;
  bool lasting = false;
  bool json = false;
};
int run_lab_fault(const LabFaultOptions& options);

}  // namespace flowproof::cli
