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
    strategy:
      fail-fast: false
      matrix:
        notebooks:
          # The ANOVA shares its tuning and half of its runs with Tables 1 and 2.
          - 05_wu2024_pet 04_wu2024_mri 07_wu2024_anova
          - 08_choi2018
          - 12_wu2024_frame
          - 09_ding2020
          - 10_liu2018
          - 06_wu2024_rician 00_every_method
          - 12_trust 11_your_data 03_mwcnn_training
    env:
      RECON_KIT_DATA: ${{ github.workspace }}/.cache/data
      RECON_KIT_CACHE: ${{ github.workspace }}/.cache/cases
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      # Each case is named by all that decides its result, so any earlier cache is safe.
      - uses: actions/cache/restore@v5
        with:
          path: .cache
          key: paper-${{ strategy.job-index }}-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: paper-${{ strategy.job-index }}-
      - run: make results ONLY="${{ matrix.notebooks }}"
        timeout-minutes: 300
      - uses: actions/cache/save@v5
        if: always()
        with:
          path: .cache
          key: paper-${{ strategy.job-index }}-${{ github.run_id }}-${{ github.run_attempt }}
      # Tables only: the report's figures show images that we have no licence to pass on.
      - uses: actions/upload-artifact@v7
        with:
          name: tables-${{ strategy.job-index }}
          path: |
            runs/results
            !runs/results/**/report/**
          overwrite: true

  merge:
    needs: reproduce
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: actions/download-artifact@v8
        with:
          pattern: tables-*
          path: runs/results
          merge-multiple: true
      # Every notebook has finished, so this only merges the tables and judges the claims.
      - run: make results
      - uses: actions/upload-artifact@v7
        with:
          name: results
          path: |
            results
            docs/results.md
            README.md
