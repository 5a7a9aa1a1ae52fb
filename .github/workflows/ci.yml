name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: output/manual

  official-dolfinx:
    runs-on: ubuntu-24.04
    container: dolfinx/dolfinx:v0.11.0
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: make test

  kernels:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: sudo apt-get update && sudo apt-get install -y clang gcc-aarch64-linux-gnu qemu-user
      - run: make test ARGS=tests/test_other_systems.py
      - run: scripts/sanitize-kernels.sh

  windows-without-solver:
    runs-on: windows-2025
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: pip install ".[gis,dev]"
      - run: caffe-fem demo parcel && caffe-fem demo edml
      - run: python -m pytest tests/sphere tests/cores

  conda:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-24.04, macos-15]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash -el {0}
    steps:
      - uses: actions/checkout@v4
      - uses: conda-incubator/setup-miniconda@v3
        with:
          miniforge-version: latest
          environment-file: environment.yml
          activate-environment: caffe-fem
      - run: make demo
      - run: make quick

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: docker build --tag caffe-fem .
      - name: Run every demo, read-only and as the folder's owner
        run: |
          mkdir results
          docker run --rm --read-only --user "$(id -u):$(id -g)" \
            --volume "$PWD/results:/data" --volume "$PWD/scripts:/scripts:ro" \
            caffe-fem /scripts/check-image.sh
          rm -r results/*
      - if: github.ref_type == 'tag'
        run: docker save caffe-fem --output image.tar
      - if: github.ref_type == 'tag'
        uses: actions/upload-artifact@v4
        with:
          name: image
          path: image.tar
          retention-days: 1

  # The image that is published is the one that was tested.
  publish:
    if: github.ref_type == 'tag'
    needs: [tests, image]
    runs-on: ubuntu-24.04
    permissions:
      packages: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: image
      - run: docker load --input image.tar
      - name: Check that the tag names this version
        run: test "$(docker run --rm caffe-fem caffe-fem --version)" = "caffe-fem ${GITHUB_REF_NAME#v}"
      - name: Push to this repository's registry
        env:
          TOKEN: ${{ secrets.GITHUB_TOKEN }}
        run: |
          echo "$TOKEN" | docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin
          for tag in "${GITHUB_REF_NAME#v}" latest; do
            docker tag caffe-fem "ghcr.io/${GITHUB_REPOSITORY,,}:$tag"
            docker push "ghcr.io/${GITHUB_REPOSITORY,,}:$tag"
          done
