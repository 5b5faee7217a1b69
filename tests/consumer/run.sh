#!/usr/bin/env bash
# Builds and runs the README's code against the last commit, in each way that a user can get specsync.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

sed -n '/^```cpp/,/^```$/{/^```$/q;/^```/!p}' "$root/README.md" >"$work/main.cpp"
cp "$work/main.cpp" "$work/readme.cpp"
printf '#include <specsync/io.hpp>\n#include <specsync/simulation.hpp>\n' >>"$work/main.cpp"

# consume NAME CMAKE_OPTION...
consume() {
  if {
    cmake -S "$root/tests/consumer" -B "$work/$1" -DMAIN="$work/main.cpp" "${@:2}" \
      -DCMAKE_DISABLE_FIND_PACKAGE_GTest=ON -DCMAKE_DISABLE_FIND_PACKAGE_CLI11=ON &&
      cmake --build "$work/$1" --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-2}" &&
      ctest --test-dir "$work/$1" --output-on-failure --no-tests=error
  } >"$work/$1.log" 2>&1; then
    echo "consumer ok: $1"
  else
    cat "$work/$1.log"
    return 1
  fi
}

cmake -S "$root" -B "$work/package" -DSPECSYNC_BUILD_TESTS=OFF -DSPECSYNC_BUILD_EXAMPLES=OFF >/dev/null
cmake --install "$work/package" --prefix "$work/prefix" >/dev/null
(cd "$work/package" && cpack >/dev/null)
mkdir "$work/unpacked"
tar -xf "$work"/package/specsync-*.tar.gz -C "$work/unpacked" --strip-components 1

fetch=(-DREPOSITORY="file://$root" -DREVISION="$(git -C "$root" rev-parse HEAD)")
eigen=${EIGEN_INCLUDE:-/usr/include/eigen3}
mkdir -p "$work/spectra/include"
cp -r "${SPECTRA_INCLUDE:-/usr/include}/Spectra" "$work/spectra/include"

consume fetch_content "${fetch[@]}"
if compgen -G "$work/fetch_content/_deps/specsync-build/*specsync_compiled*" >/dev/null; then
  echo "specsync::compiled was built, though nothing links it"
  exit 1
fi
consume installed -DMAIN="$work/readme.cpp" -DCMAKE_PREFIX_PATH="$work/prefix" -DINSTANTIATE_ONCE=ON -DLINK_AS_AMENT=ON
rm -r "$work/prefix" "$work/package"
consume archive -DMAIN="$work/readme.cpp" -DCMAKE_PREFIX_PATH="$work/unpacked" -DCMAKE_CXX_STANDARD=20 -DCOMPILED=ON
solver=$work/archive/earlier_folder/libspecsync_compiled.a  # where the package was first found
for flag in -mavx2 -fsanitize=address; do
  [[ $flag != -mavx2 || $(uname -m) == x86_64 ]] || continue
  if g++ -std=c++17 "$flag" -DSPECSYNC_EXTERN_TEMPLATES -I"$root/include" -isystem "$eigen" -isystem "$work/spectra/include" \
    "$work/readme.cpp" "$solver" -o "$work/mismatched" 2>"$work/refusal" ||
    ! grep -q NeedsTheSameMarchAndSanitizerFlags "$work/refusal"; then
    cat "$work/refusal"
    echo "a caller with $flag was not told why it cannot link specsync::compiled"
    exit 1
  fi
done
# The last two differ only in where Eigen and Spectra come from, so they reuse that solver.
fetch+=(-DSOLVER="$solver" -DMAIN="$work/readme.cpp")
consume own_eigen "${fetch[@]}" -DOWN_EIGEN="$eigen" -DCMAKE_DISABLE_FIND_PACKAGE_Eigen3=ON
consume downloads "${fetch[@]}" -DCMAKE_DISABLE_FIND_PACKAGE_Eigen3=ON -DCMAKE_DISABLE_FIND_PACKAGE_Spectra=ON \
  -DFETCHCONTENT_SOURCE_DIR_SPECSYNC_EIGEN="$eigen" -DFETCHCONTENT_SOURCE_DIR_SPECSYNC_SPECTRA="$work/spectra"
