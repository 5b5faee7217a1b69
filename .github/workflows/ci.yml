name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  ci:
    name: ${{ matrix.steps }}
    runs-on: ubuntu-latest
    container: debian:12
    strategy:
      fail-fast: false
      matrix:
        include:
          - steps: format types
          - steps: tests examples
            benchmarks: true
          - steps: tidy
          - steps: consumers
          - steps: portable
          - steps: sanitizers
            benchmarks: true
    steps:
      - run: apt-get update -qq && apt-get install -y -qq git ca-certificates
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory '*'
      - name: Get the public benchmarks
        if: matrix.benchmarks
        uses: actions/checkout@v4
        with:
          repository: david-m-rosen/SE-Sync
          ref: 9b631b6b82d8aa7d32ab846412ae1c070412b7b6
          sparse-checkout-cone-mode: false
          sparse-checkout: |
            /data/*.g2o
            !/data/grid3D.g2o
            !/data/rim.g2o
          path: build/benchmarks
      - if: matrix.benchmarks
        run: echo "SPECSYNC_DATASETS=$PWD/build/benchmarks/data" >>"$GITHUB_ENV"
      - run: bash .ci/run ${{ matrix.steps }}
