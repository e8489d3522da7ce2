# shellcheck shell=bash
# Shared by deploy/quickstart, tests/run, bench/run and .ci/run. Source it from the checkout's root.

BUILD_PACKAGES=(
  cmake g++ ninja-build pkg-config mold
  libabsl-dev libboost1.81-dev libboost-context1.81-dev libboost-url1.81-dev libcli11-dev libcurl4-openssl-dev
  libgrpc++-dev libnl-genl-3-dev libprotobuf-dev libpugixml-dev libspdlog-dev libsqlite3-dev libssl-dev liburing-dev
  libxxhash-dev libzstd-dev nlohmann-json3-dev prometheus-cpp-dev protobuf-compiler protobuf-compiler-grpc
  zlib1g-dev
)

# Installs those of the named Debian packages, and of the ones that building needs, that are missing.
install_packages() {
  local package missing=() as_root=()
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian. Make sure that you have the equivalents of: ${BUILD_PACKAGES[*]} $*" >&2
    return
  fi
  for package in "${BUILD_PACKAGES[@]}" "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]} > 0)) || return 0
  if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
      echo "Packages are missing. As root, run: apt-get install ${missing[*]}" >&2
      return 1
    fi
    as_root=(sudo)
  fi
  echo "Installing ${missing[*]}" >&2
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# borrow_program PROGRAM PACKAGE puts one program on the PATH, from a package whose installation would start a server.
borrow_program() {
  local folder=${XDG_CACHE_HOME:-$HOME/.cache}/drover-tools
  PATH=$PATH:$folder/usr/bin
  if command -v "$1" >/dev/null || ! command -v apt-get >/dev/null; then return; fi
  mkdir -p "$folder"
  (
    cd "$folder" || exit
    apt-get download -qq "$2" 2>/dev/null || { ((EUID == 0)) && apt-get update -qq && apt-get download -qq "$2"; } || exit
    dpkg-deb --fsys-tarfile "$2"_*.deb | tar -x "./usr/bin/$1" && rm "$2"_*.deb
  ) >&2 || echo "$1 could not be fetched, so the tests that need it are skipped." >&2
}

# build PRESET [TARGET...]. Options for CMake come from the array CMAKE_OPTIONS.
build() {
  local preset=$1
  shift
  cmake --preset "$preset" --log-level=WARNING ${CMAKE_OPTIONS[@]+"${CMAKE_OPTIONS[@]}"} >/dev/null
  cmake --build --preset "$preset" --parallel "$(nproc)" --target "${@:-all}" >&2
}
