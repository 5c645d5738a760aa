# Builds wheels and binaries for a tag, and attaches them to a draft release.
# Untried: this file has been linted with actionlint, but never run.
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
        os: [ubuntu-22.04, macos-14, windows-2022]
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install Rust and maturin
        run: |
          rustup toolchain install 1.95 --profile minimal
          rustup default 1.95
          pip install "maturin>=1.9.4,<2"
      - name: Build the wheel and the binary
        run: |
          maturin build --release --out dist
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
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.os }}
          path: dist

  publish:
    needs: build
    runs-on: ubuntu-22.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" dist/* --draft --repo "$GITHUB_REPOSITORY"
