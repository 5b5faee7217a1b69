#!/usr/bin/env bash
# tests/run.sh [DATASET_FOLDER]: builds and runs the tests. Those on the public benchmarks are skipped
# without a folder.
set -eo pipefail
source "$(dirname "$0")/../cmake/setup.sh"

if [[ -n $1 ]]; then
  SPECSYNC_DATASETS=$(cd "$1" && pwd)
  export SPECSYNC_DATASETS
fi
install_packages "${test_packages[@]}"
build_target specsync_tests -DSPECSYNC_BUILD_TESTS=ON -DSPECSYNC_BUILD_EXAMPLES=ON -DSPECSYNC_DEFER_EXTRAS=OFF
ctest --test-dir "$build" --output-on-failure --no-tests=error --parallel "$jobs"
