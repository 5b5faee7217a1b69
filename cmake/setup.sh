# Sourced by the run scripts: installs what is missing where apt can, and builds.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
build=${SPECSYNC_BUILD_DIR:-$root/build}
jobs=${CMAKE_BUILD_PARALLEL_LEVEL:-$(getconf _NPROCESSORS_ONLN)}
example_packages=(g++ make cmake libeigen3-dev libspectra-dev libcli11-dev nlohmann-json3-dev)
test_packages=("${example_packages[@]}" libgtest-dev libgmock-dev)
portable_packages=(libeigen3-dev libspectra-dev clang g++-aarch64-linux-gnu qemu-user g++-mingw-w64-x86-64-posix)

# install_packages DEBIAN_PACKAGE...
install_packages() {
  local missing=() as_root=() package
  if command -v dpkg-query >/dev/null; then
    for package in "$@"; do
      [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed" ]] || missing+=("$package")
    done
  fi
  if ((${#missing[@]})); then
    ((EUID == 0)) || as_root=(sudo)
    echo "Installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq >&2 </dev/null || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}" >&2 </dev/null ||
      echo "That failed. Install them yourself, or let CMake download the libraries (it needs git)." >&2
  fi
  if ! command -v cmake >/dev/null || ! command -v "${CXX:-c++}" >/dev/null; then
    echo "Please install CMake 3.16 or later, make, git and a C++17 compiler." >&2
    exit 2
  fi
}

# build_target TARGET [CMAKE_OPTION...]
build_target() {
  cmake -S "$root" -B "$build" --log-level=WARNING "${@:2}" >&2
  cmake --build "$build" --target "$1" --parallel "$jobs" >&2
}
