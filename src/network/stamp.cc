#include "network/stamp.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/rand.h>

#include <algorithm>
#include <cstring>

#include "base/error.h"

namespace flowproof {
namespace {

constexpr std::array<uint8_t, 8> kMarker{0xf1, 'f', 'l', 'o', 'w', 'p', 'r', 'f'};

ByteView from_marker(ByteView bytes) {
  const void* at = bytes.empty() ? nullptr : memmem(bytes.data(), bytes.size(), kMarker.data(), kMarker.size());
  return at == nullptr ? ByteView() : bytes.subspan(static_cast<const uint8_t*>(at) - bytes.data());
}

}  // namespace

StampKey StampKey::random() {
  std::array<uint8_t, 36> bytes{};
  if (RAND_bytes(bytes.data(), bytes.size()) != 1) throw Error("the system gives no random numbers");
  StampKey key{.instance = static_cast<uint32_t>(load_be(bytes, 16, 4))};
  std::copy_n(bytes.begin(), key.secret.size(), key.secret.begin());
  std::copy_n(&bytes[20], key.hook_key.size(), key.hook_key.begin());
  return key;
}

// On a message of exactly one block, AES is itself a keyed hash.
struct Stamper::Cipher {
  std::unique_ptr<EVP_CIPHER_CTX, void (*)(EVP_CIPHER_CTX*)> context{EVP_CIPHER_CTX_new(), EVP_CIPHER_CTX_free};
};

Stamper::Stamper(const StampKey& key)
    : cipher_(std::make_shared<Cipher>()), instance_(key.instance), clustered_(key.clustered) {
  if (!cipher_->context ||
      EVP_EncryptInit_ex(cipher_->context.get(), EVP_aes_128_ecb(), nullptr, key.secret.data(), nullptr) != 1) {
    throw Error("OpenSSL offers no AES");
  }
}

Stamper::Stamp Stamper::stamp(uint64_t serial) {
  Stamp stamp{};
  std::ranges::copy(kMarker, stamp.begin());
  store_be(stamp, 8, 4, instance_);
  store_be(stamp, 12, 8, serial);
  std::array<uint8_t, 32> hash{};
  int size = 0;
  EVP_EncryptUpdate(cipher_->context.get(), hash.data(), &size, &stamp[4], 16);
  std::copy_n(hash.begin(), 8, &stamp[20]);
  return stamp;
}

std::optional<uint64_t> Stamper::find(ByteView bytes) {
  for (bytes = from_marker(bytes); bytes.size() >= sizeof(Stamp); bytes = from_marker(bytes.subspan(1))) {
    const uint64_t serial = load_be(bytes, 12, 8);
    if (CRYPTO_memcmp(stamp(serial).data(), bytes.data(), sizeof(Stamp)) == 0) return serial;
  }
  return std::nullopt;
}

std::optional<uint32_t> Stamper::instance_in(ByteView bytes) {
  bytes = from_marker(bytes);
  if (bytes.size() < kMarker.size() + 4) return std::nullopt;
  return static_cast<uint32_t>(load_be(bytes, kMarker.size(), 4));
}

}  // namespace flowproof
