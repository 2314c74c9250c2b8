#include "base/input.h"

#include <iconv.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <memory>
#include <system_error>

#include "base/error.h"

namespace flowproof {
namespace {

using namespace std::literals;

size_t line_at(std::string_view text, size_t offset) { return 1 + std::ranges::count(text.substr(0, offset), '\n'); }

const char* wide_encoding(std::string_view raw) {
  if (raw.starts_with("\xff\xfe\0\0"sv)) return "UTF-32LE";
  if (raw.starts_with("\0\0\xfe\xff"sv)) return "UTF-32BE";
  if (raw.starts_with("\xff\xfe")) return "UTF-16LE";
  if (raw.starts_with("\xfe\xff")) return "UTF-16BE";
  // Without a mark: all our formats start in ASCII, so every other byte is zero.
  if (raw.size() < 4 || raw.size() % 2 != 0) return nullptr;
  if (raw[0] != 0 && raw[1] == 0 && raw[2] != 0 && raw[3] == 0) return "UTF-16LE";
  if (raw[0] == 0 && raw[1] != 0 && raw[2] == 0 && raw[3] != 0) return "UTF-16BE";
  return nullptr;
}

std::string to_utf8(const std::string& name, std::string& raw, const char* encoding) {
  const std::unique_ptr<void, int (*)(iconv_t)> converter(iconv_open("UTF-8", encoding), iconv_close);
  std::string text(raw.size() * 3 / 2, '\0');
  char* in = raw.data();
  char* out = text.data();
  size_t in_left = raw.size();
  size_t out_left = text.size();
  const size_t result = iconv(converter.get(), &in, &in_left, &out, &out_left);
  text.resize(text.size() - out_left);
  if (result == static_cast<size_t>(-1)) {
    throw Error(name, line_at(text, text.size()), fmt::format("broken {} text", encoding));
  }
  return text;
}

// How many bytes at the start of `text` are invisible, and what stands for them.
std::pair<size_t, std::string_view> invisible_prefix(std::string_view text) {
  static constexpr std::array<std::pair<std::string_view, std::string_view>, 4> kPadding{
      {{"\xef\xbb\xbf", ""}, {"\xe2\x80\x8b", ""}, {"\xc2\xa0", " "}, {"\x1a", ""}}};
  for (const auto& [padding, replacement] : kPadding) {
    if (text.starts_with(padding)) return {padding.size(), replacement};
  }
  if (text.starts_with("\x1b[")) {
    const size_t end = text.find_first_not_of("0123456789;?", 2);
    if (end != std::string_view::npos && text[end] >= '@') return {end + 1, ""};
  }
  return {0, ""};
}

void drop_invisible(std::string& text) {
  if (std::ranges::none_of("\xef\xe2\xc2\x1a\x1b"sv, [&](char c) { return text.find(c) != std::string::npos; })) return;
  std::string clean;
  clean.reserve(text.size());
  for (std::string_view rest = text; !rest.empty();) {
    const auto [length, replacement] = invisible_prefix(rest);
    clean += length == 0 ? rest.substr(0, 1) : replacement;
    rest.remove_prefix(std::max<size_t>(length, 1));
  }
  text = std::move(clean);
}

}  // namespace

Input decode_input(std::string name, std::string raw) {
  if (const char* encoding = wide_encoding(raw)) raw = to_utf8(name, raw, encoding);
  if (const size_t zero = raw.find('\0'); zero != std::string::npos) {
    throw Error(name, line_at(raw, zero), "not text: it holds a zero byte");
  }
  drop_invisible(raw);
  return {.name = std::move(name), .text = std::move(raw)};
}

Input read_input(const std::string& path, size_t limit) {
  const bool piped = path == "-";
  const std::string name = piped ? "standard input" : path;
  const auto too_large = [&] { return Error(fmt::format("{}: larger than the limit of {} MiB", name, limit >> 20)); };
  struct stat status{};
  if (!piped && stat(path.c_str(), &status) == 0) {
    if (S_ISDIR(status.st_mode)) throw Error(fmt::format("{}: is a folder, not a file", name));
    if (static_cast<size_t>(status.st_size) > limit) throw too_large();
  }
  const std::unique_ptr<gzFile_s, int (*)(gzFile)> file(
      piped ? gzdopen(dup(STDIN_FILENO), "rb") : gzopen(path.c_str(), "rbe"), gzclose);
  if (!file) throw Error(fmt::format("{}: {}", name, std::generic_category().message(errno)));

  std::string raw;
  raw.reserve(status.st_size);
  std::array<char, 1 << 16> block;
  for (int got = 0; (got = gzread(file.get(), block.data(), block.size())) > 0;) {
    if (raw.size() + got > limit) throw too_large();
    raw.append(block.data(), got);
  }
  int code = Z_OK;
  gzerror(file.get(), &code);
  if (code == Z_ERRNO) throw Error(fmt::format("{}: {}", name, std::generic_category().message(errno)));
  if (code != Z_OK) throw Error(name, line_at(raw, raw.size()), "the gzip data is damaged or cut short");
  return decode_input(name, std::move(raw));
}

}  // namespace flowproof
