#include "cli/pcap.h"

#include <system_error>

#include "base/error.h"

namespace flowproof::cli {
namespace {

// In the writer's byte order, which readers tell from the magic number.
template <class... Numbers>
void append_numbers(std::string& out, Numbers... numbers) {
  (out.append(reinterpret_cast<const char*>(&numbers), sizeof numbers), ...);
}

}  // namespace

void append_pcap_record(std::string& records, ByteView frame, uint32_t seconds, uint32_t microseconds) {
  const auto size = static_cast<uint32_t>(frame.size());
  append_numbers(records, seconds, microseconds, size, size);
  records.append(frame.begin(), frame.end());
}

PcapFile::PcapFile(const std::string& path) : path_(path), file_(path, std::ios::binary) {
  constexpr uint32_t kMagic = 0xa1b2c3d4;
  constexpr uint32_t kEthernet = 1;
  std::string header;
  append_numbers(header, kMagic, uint16_t{2}, uint16_t{4}, uint64_t{0}, uint32_t{65535}, kEthernet);
  write(header);
}

void PcapFile::write(std::string_view records) {
  if (!(file_ << records << std::flush))
    throw Error(fmt::format("{}: {}", path_, std::generic_category().message(errno)));
}

}  // namespace flowproof::cli
