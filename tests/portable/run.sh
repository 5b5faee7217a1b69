#!/usr/bin/env bash
# Builds main.cpp with other toolchains from Debian's packages, and runs it where that is possible.
set -euo pipefail
source "$(dirname "$0")/../../cmake/setup.sh"
install_packages "${portable_packages[@]}"
work=$build/portable
mkdir -p "$work/include"
cd "$work"
cp -r /usr/include/Spectra include  # a cross compiler must not see the rest of /usr/include
flags=(-std=c++17 -Wall -Wextra -Werror -I"$root/include" -isystem /usr/include/eigen3 -isystem include)
main=$root/tests/portable/main.cpp

on_aarch64() {
  aarch64-linux-gnu-g++ "${flags[@]}" -O2 -Wno-psabi -static "$main" -o aarch64
  qemu-aarch64 ./aarch64
}

with_fast_math() {
  clang++ "${flags[@]}" -O2 -DNDEBUG -ffast-math "$main" -o fast_math
  ./fast_math
}

# Unpacked here, since installing it would displace the libunwind that Ceres needs.
with_libcxx() {
  local version llvm package
  version=$(clang++ -dumpversion | cut -d. -f1)
  llvm=$work/libcxx/usr/lib/llvm-$version
  if [[ ! -d $llvm ]]; then
    local packages=("libc++-$version-dev" "libc++1-$version" "libc++abi-$version-dev" "libc++abi1-$version" "libunwind-$version")
    apt-get download -qq "${packages[@]}" || { apt-get update -qq && apt-get download -qq "${packages[@]}"; }
    for package in *.deb; do dpkg-deb -x "$package" libcxx; done
  fi
  clang++ "${flags[@]}" -DSPECSYNC_NO_DISPATCH -nostdinc++ -nostdlib++ -isystem "$llvm/include/c++/v1" "$main" -o with_libcxx \
    -L"$llvm/lib" -l:libc++.so.1 -l:libc++abi.so.1 -Wl,-rpath-link,"$llvm/lib"
  LD_LIBRARY_PATH=$llvm/lib ./with_libcxx
}

# Through CMake, whose target must bring the flag for large object files.
for_mingw() {
  cmake -S "$root/tests/portable" -B mingw --log-level=WARNING -DCMAKE_SYSTEM_NAME=Windows -DSpectra_ROOT="$work" \
    -DCMAKE_CXX_COMPILER=x86_64-w64-mingw32-g++-posix -DCMAKE_CXX_FLAGS="-Wall -Wextra -Werror"
  cmake --build mingw
}

refusing_setups() {
  local setup
  for setup in -DEIGEN_DEFAULT_TO_ROW_MAJOR -fno-exceptions -Iold_eigen; do
    mkdir -p old_eigen/Eigen
    echo '#define EIGEN_VERSION_AT_LEAST(x, y, z) (3 > x || (3 == x && 3 >= y))' >old_eigen/Eigen/Core
    g++ "${flags[@]}" "$setup" -E -x c++ -o /dev/null - <<<'#include <specsync/types.hpp>' 2>refusal || true
    grep -m 1 'error: #error "specsync' refusal
  done
}

# Two at a time if there is room, each with its own log.
status=0
for pair in "on_aarch64 refusing_setups for_mingw" "with_fast_math with_libcxx"; do
  (for check in $pair; do "$check"; echo "portable ok: $check"; done) >"${pair%% *}.log" 2>&1 &
  started+=($!)
  ((jobs > 1)) || wait $! || status=1
done
((jobs == 1)) || for job in "${started[@]}"; do wait "$job" || status=1; done
cat on_aarch64.log with_fast_math.log
exit $status
