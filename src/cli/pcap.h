#pragma once

#include <string>

#include "base/bytes.h"

namespace flowproof::cli {

// One Ethernet frame as a record of a classic pcap file.
void append_pcap_record(std::string& records, ByteView frame, uint32_t seconds);
// Throws Error.
void write_pcap(const std::string& path, std::span<const std::string> records);

}  // namespace flowproof::cli
