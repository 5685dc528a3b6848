# Builds a wheel and a binary for each platform, tries both, and for a tag attaches them to a draft release.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          # The containers have an old C library, so that what is built in them runs on most distributions.
          - { name: linux-x86_64, runner: ubuntu-24.04, container: quay.io/pypa/manylinux_2_28_x86_64 }
          - { name: linux-aarch64, runner: ubuntu-24.04-arm, container: quay.io/pypa/manylinux_2_28_aarch64 }
          - { name: macos-aarch64, runner: macos-15 }
          - { name: macos-x86_64, runner: macos-15-intel }
          - { name: windows-x86_64, runner: windows-2025, ending: .exe }
    name: ${{ matrix.name }}
    runs-on: ${{ matrix.runner }}
    container: ${{ matrix.container }}
    timeout-minutes: 240
    defaults:
      run:
        shell: bash
    env:
      BINARY: target/release/limno${{ matrix.ending }}
      PLATFORM: ${{ matrix.name }}
    steps:
      - uses: actions/checkout@v4
      - if: ${{ !matrix.container }}
        uses: actions/setup-python@v5
        with:
          python-version: "3.10"
      - if: ${{ matrix.container }}
        name: Use the container's Python
        run: echo /opt/python/cp310-cp310/bin >> "$GITHUB_PATH"
      - uses: dtolnay/rust-toolchain@stable
      - name: Build
        run: |
          python -m pip install "maturin>=1.9.4,<2"
          cargo build --release --locked
          maturin build --release --compatibility pypi --out dist
          tar -czf "dist/limno-$PLATFORM.tar.gz" LICENSE -C target/release "$(basename "$BINARY")"
      - name: Hold the wheel to PyPI's limit
        run: test "$(cat dist/*.whl | wc -c)" -lt 100000000
      - name: Try the binary and the wheel
        run: |
          "$BINARY" run examples/weather/pipeline.toml
          python -m pip install dist/*.whl pandas pyarrow
          limno history examples/weather/lake/weather
          python examples/training_set.py "$RUNNER_TEMP/lake"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.name }}
          path: dist

  release:
    if: startsWith(github.ref, 'refs/tags/')
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - run: gh release create "$GITHUB_REF_NAME" dist/* --repo "$GITHUB_REPOSITORY" --draft --generate-notes
        env:
          GH_TOKEN: ${{ github.token }}
