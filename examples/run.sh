#!/usr/bin/env bash
# examples/run.sh [graph.g2o] [flags]: builds spectral_init and runs it, by default on a small Cube.
set -eo pipefail
source "$(dirname "$0")/../cmake/setup.sh"

install_packages "${example_packages[@]}"
[[ -f $build/CMakeCache.txt ]] || options=(-DSPECSYNC_BUILD_TESTS=OFF -DSPECSYNC_DEFER_EXTRAS=ON)
[[ -z $SPECSYNC_DEFER_EXTRAS ]] || options+=("-DSPECSYNC_DEFER_EXTRAS=$SPECSYNC_DEFER_EXTRAS")
build_target specsync_spectral_init -DSPECSYNC_BUILD_EXAMPLES=ON "${options[@]}" </dev/null

if [[ $# == 0 || $1 == -?* ]]; then
  set -- "$root/examples/small_cube.g2o" "$@"
fi
exec "$build/examples/spectral_init" "$@"
