# Build and test the source distribution and the wheels, and keep them as artifacts of the run.
# Nothing is published. The wheels' settings are in pyproject.toml, under [tool.cibuildwheel].
name: Wheels

on:
  push:
    branches: [main]
    tags: ["*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  sdist:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: pip install build && python -m build --sdist
      - name: Install it, and run the tests that it ships
        working-directory: ${{ runner.temp }}
        run: |
          archive="$(echo "$GITHUB_WORKSPACE"/dist/*.tar.gz)"
          pip install "${archive}[test]"
          mkdir unpacked && cd unpacked
          tar --extract --file "$archive" --strip-components 1
          rm -r cdmafs  # or the tests would import these sources, which are not compiled
          pytest -n auto
      - uses: actions/upload-artifact@v6
        with:
          name: sdist
          path: dist/*.tar.gz
          if-no-files-found: error

  # Wheels are built from the source distribution, so that a file which it lacks is noticed.
  wheel:
    needs: sdist
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-24.04, build: cp311-manylinux_x86_64 }
          - { runner: ubuntu-24.04-arm, build: cp311-manylinux_aarch64 }
          - { runner: macos-15, build: cp311-macosx_arm64 }
          - { runner: windows-2025, build: cp311-win_amd64 }
    steps:
      - uses: actions/download-artifact@v7
        with:
          name: sdist
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: pip install "cibuildwheel~=4.4"
      - run: cibuildwheel --only ${{ matrix.build }} ./*.tar.gz
      - uses: actions/upload-artifact@v6
        with:
          name: ${{ matrix.build }}
          path: wheelhouse/*.whl
          if-no-files-found: error
