#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace flowproof {

std::string_view trim(std::string_view text);
// The non-empty pieces between any of the separator characters.
std::vector<std::string_view> split(std::string_view text, std::string_view separators);
// Every line, empty ones too, so that index + 1 is the line number. Lines may end in LF, CRLF or CR.
std::vector<std::string_view> split_lines(std::string_view text);
// A whole decimal or 0x number.
std::optional<uint64_t> parse_number(std::string_view text);
// "3" or "1-8", as the inclusive bounds.
std::optional<std::pair<uint64_t, uint64_t>> parse_range(std::string_view text);

// "1 rule", "2,440 rules".
std::string count_of(size_t count, std::string_view noun, std::string_view plural = {});
// Text from a user or a switch, made safe for a terminal or a log: control characters become \xNN.
std::string printable(std::string_view text);
// Appends a quoted JSON string. Bytes that are not UTF-8 become U+FFFD.
void append_json_string(std::string& out, std::string_view text);

}  // namespace flowproof
