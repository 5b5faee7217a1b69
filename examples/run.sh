#!/usr/bin/env bash
# examples/run.sh [graph.g2o] [flags]: builds spectral_init and runs it, by default on a small Cube.
set -eo pipefail
source "$(dirname "$0")/../cmake/setup.sh"

install_packages "${example_packages[@]}"
[[ -f $build/CMakeCache.txt ]] || first_time=(-DSPECSYNC_BUILD_TESTS=OFF)
build_target specsync_spectral_init -DSPECSYNC_BUILD_EXAMPLES=ON "${first_time[@]}"

if [[ $# == 0 || $1 == -?* ]]; then
  set -- "$root/examples/small_cube.g2o" "$@"
fi
exec "$build/examples/spectral_init" "$@"
