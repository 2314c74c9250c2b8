#pragma once

#include <fstream>
#include <string>

#include "base/bytes.h"

namespace flowproof::cli {

// One Ethernet frame as a record of a classic pcap file.
void append_pcap_record(std::string& records, ByteView frame, uint32_t seconds, uint32_t microseconds = 0);

// Its methods throw Error.
class PcapFile {
 public:
  explicit PcapFile(const std::string& path);
  void write(std::string_view records);

 private:
  std::string path_;
  std::ofstream file_;
};

}  // namespace flowproof::cli
