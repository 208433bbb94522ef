name: Full profile

on:
  workflow_dispatch:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  reproduce:
    runs-on: ubuntu-latest
    timeout-minutes: 330
    env:
      RECON_KIT_DATA: ${{ github.workspace }}/.cache/data
      RECON_KIT_CACHE: ${{ github.workspace }}/.cache/cases
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Each case is named by its data, settings, weights and code, so any earlier cache is safe.
      - uses: actions/cache/restore@v4
        with:
          path: .cache
          key: paper-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: paper-
      - run: make results
        timeout-minutes: 300
      - uses: actions/cache/save@v4
        if: always()
        with:
          path: .cache
          key: paper-${{ github.run_id }}-${{ github.run_attempt }}
      # Tables only: the report's figures show images that we have no licence to pass on.
      - uses: actions/upload-artifact@v4
        with:
          name: results
          path: results
