# Builds wheels and binaries for a tag, and attaches them to a draft release.
# Untried: this file has never been run.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Install Rust and maturin
        run: |
          rustup toolchain install 1.95 --profile minimal
          rustup default 1.95
          pip install "maturin[zig]>=1.9.4,<2"
      - name: Build the wheel and the binary
        run: |
          # zig links against an old glibc, so that Rocky 8 can install the wheel.
          if [ "$RUNNER_OS" = Linux ]; then old="--zig --compatibility manylinux_2_28"; fi
          maturin build --release --out dist $old
          cargo build --release --locked
          binary=$(find target/release -maxdepth 1 -type f \( -name oscillon -o -name oscillon.exe \))
          tar -czf "dist/oscillon-$GITHUB_REF_NAME-$RUNNER_OS-$RUNNER_ARCH.tar.gz" \
            LICENSE -C target/release "$(basename "$binary")"
      - name: Try the wheel
        run: |
          pip install dist/*.whl
          cd "$RUNNER_TEMP"
          oscillon verify
          python -c "import oscillon; print(oscillon.load('digits').sample(2).shape)"
      - uses: actions/upload-artifact@v6
        with:
          name: ${{ matrix.os }}
          path: dist

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v7
        with:
          path: dist
          merge-multiple: true
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" dist/* --draft --repo "$GITHUB_REPOSITORY"
