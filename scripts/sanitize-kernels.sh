#!/bin/sh
# Run the tests of the C kernels under gcc's address and undefined-behaviour sanitizers.
set -eu
cd "$(dirname "$0")/.."
CAFFE_FEM_CACHE=$(mktemp -d)
trap 'rm -r "$CAFFE_FEM_CACHE"' EXIT

# The code that FFCx writes is not ours to check, and would take many minutes to compile so.
cat >"$CAFFE_FEM_CACHE/cc" <<'END'
unset LD_PRELOAD
case "$*" in */form-* | */expression-*) exec gcc "$@" ;; esac
exec gcc -g -fsanitize=address,undefined -fno-sanitize-recover=all "$@" -O1
END
# Python is not built with them, so their library must come first. It never frees all it has.
export CAFFE_FEM_CACHE ASAN_OPTIONS=detect_leaks=0 CC="sh $CAFFE_FEM_CACHE/cc"
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
    .venv/bin/python -m pytest --capture=sys -k 'not 2-ranks and not 3-ranks' "$@" \
    tests/cores/test_pathlines.py tests/flow/test_fabric.py tests/flow/test_safeguards.py \
    tests/flow/test_laws.py tests/stokes/test_newton.py tests/stokes/test_manufactured.py \
    tests/stokes/test_tangent.py
