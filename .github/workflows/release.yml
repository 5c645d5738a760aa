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
          if [ "$RUNNER_OS" = Linux ]; then pip install cargo-zigbuild; fi
      - name: Build the wheel and the binary
        run: |
          if [ "$RUNNER_OS" = Linux ]; then
            # zig links both against glibc 2.28, so that Rocky 8 can run them.
            maturin build --release --out dist --zig --compatibility manylinux_2_28
            cargo zigbuild --release --locked --target x86_64-unknown-linux-gnu.2.28
            folder=target/x86_64-unknown-linux-gnu/release
            newest=$(objdump -T "$folder/oscillon" | grep -o 'GLIBC_[0-9.]*' | sort -V | tail -1)
            echo "The binary needs $newest"
            printf '%s\n' "$newest" GLIBC_2.28 | sort -V --check
          else
            maturin build --release --out dist
            cargo build --release --locked
            folder=target/release
          fi
          binary=$(find "$folder" -maxdepth 1 -type f \( -name oscillon -o -name oscillon.exe \))
          "$binary" --version
          tar -czf "dist/oscillon-$GITHUB_REF_NAME-$RUNNER_OS-$RUNNER_ARCH.tar.gz" \
            LICENSE -C "$folder" "$(basename "$binary")"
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
