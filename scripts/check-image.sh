#!/bin/sh
# Run inside the image, in a mounted folder: every demo must work and draw its figures.
# Name demos to run only those.
set -eu

[ "$(id -u)" != 0 ] || { echo "The image runs as root." >&2; exit 1; }
caffe-fem doctor

demos=${*:-$(python -c 'from caffe_fem.runs.demos import demos; print(*demos())')}
for demo in $demos; do
    mpiexec -n 2 caffe-fem demo "$demo" -o "$demo"
    [ -n "$(find "$demo" -name '*.png')" ] || { echo "$demo drew no figure." >&2; exit 1; }
done
[ -z "$(find . -mindepth 1 ! -writable)" ] || { echo "Results cannot be edited." >&2; exit 1; }
