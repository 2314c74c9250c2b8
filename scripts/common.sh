# shellcheck shell=bash
# Shared by the scripts in this folder: where things live, and how packages get installed.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# Keyed by content, so that every checkout on a machine can share it.
cache=${FLOWPROOF_CACHE:-${XDG_CACHE_HOME:-${HOME:-/tmp}/.cache}/flowproof}
export CCACHE_DIR=$cache/ccache CCACHE_BASEDIR=$root CCACHE_NOHASHDIR=1
export PATH=$PATH:/usr/sbin:/sbin

# Installs those of the named Debian packages that are missing.
need_packages() {
  local package missing=() as_root=()
  for package in "$@"; do
    [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  echo "Installing: ${missing[*]}" >&2
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# Configures a build folder once, then builds in it: build_in FOLDER "TARGETS" [CMAKE_ARGUMENT...]
build_in() {
  local folder=$root/$1 targets=$2 library
  shift 2
  library=$("$root/scripts/build-libopenvswitch")
  if [ ! -f "$folder/build.ninja" ] || ! grep -qxF "OPENVSWITCH_ROOT:PATH=$library" "$folder/CMakeCache.txt"; then
    cmake -S "$root" -B "$folder" -G Ninja -DOPENVSWITCH_ROOT="$library" \
      -DCMAKE_CXX_COMPILER_LAUNCHER=ccache "$@" >&2
  fi
  # shellcheck disable=SC2086  # a list of words
  cmake --build "$folder" --parallel "$(nproc)" --target $targets >&2
}

# Builds targets in build-sanitize, with ASan, UBSan and libFuzzer's coverage.
build_sanitized() {
  need_packages clang-19 libclang-rt-19-dev
  build_in build-sanitize "$*" -DCMAKE_CXX_COMPILER=clang++-19 -DFLOWPROOF_SANITIZE=address,undefined,fuzzer-no-link
}
