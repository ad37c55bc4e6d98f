# Runs the main jobs on the real platforms, of which .ci/run emulates two and cannot run one.
name: Platforms

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  reference:
    name: The plane that the others must match
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install -c constraints.txt .
      - run: scanner scan tests/platforms/plane.toml -o results/reference.h5
      - uses: actions/upload-artifact@v4
        with:
          name: reference
          path: results/reference.h5

  test:
    name: ${{ matrix.platform }}, Python ${{ matrix.python }}
    needs: reference
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, windows-2022, macos-15]
        python: ["3.11", "3.13"]
        include:
          - { runner: ubuntu-24.04, platform: Linux on x86-64 }
          - { runner: ubuntu-24.04-arm, platform: Linux on Arm }
          - { runner: windows-2022, platform: Windows on x86-64 }
          - { runner: macos-15, platform: macOS on Apple silicon }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/download-artifact@v4
        with:
          name: reference
          path: results
      - run: python -m pip install -c constraints.txt -e . pytest hypothesis mpmath
      - run: scanner devices
      - run: python -m pytest tests/platforms tests/backend/test_functions.py
        env:
          REFERENCE_RESULT: results/reference.h5
