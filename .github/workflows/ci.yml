name: CI

on:
  push:
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      # GitHub limits downloads from its own runners too. Each file is checked before it is used.
      - uses: actions/cache@v5
        with:
          path: ~/.cache/recon-kit
          key: data-${{ github.run_id }}
          restore-keys: data-
      - run: bash .ci/run
