#!/bin/sh
# Run the tests against Debian sid's own DOLFINx and Open MPI, in a chroot. It needs root and
# debootstrap, and about 5 GB. Making the chroot takes ten minutes; a later call uses it again.
#
#     sudo scripts/test-on-debian.sh FOLDER [ARGUMENTS FOR PYTEST]
set -eu
[ $# -gt 0 ] || { echo "Name a folder for the chroot." >&2; exit 2; }
root=$(realpath -m "$1")
shift
cd "$(dirname "$0")/.."

libraries="dolfinx-real gmsh hatchling hypothesis lazy-loader matplotlib netcdf4 openpyxl pint
    pydantic pyogrio pyproj pytest pytest-xdist rasterio rich scipy shapely tomli-w xarray"

# The mounts belong to a namespace of their own, and so end with the command.
inside() {
    unshare --mount sh -ec '
        mount -t proc proc "$0/proc"; mount --rbind /dev "$0/dev"; mount --rbind /sys "$0/sys"
        exec chroot "$0" "$@"' "$root" \
        env -i HOME=/root LANG=C.UTF-8 PATH=/venv/bin:/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive \
        OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 "$@"
}

if [ ! -e "$root/.caffe-fem-chroot" ]; then
    [ -z "$(ls -A "$root" 2>/dev/null)" ] || { echo "$root holds other files." >&2; exit 2; }
    debootstrap --variant=minbase sid "$root" "${DEBIAN_MIRROR:-http://deb.debian.org/debian}"
    : >"$root/.caffe-fem-chroot"
fi
if [ ! -e "$root/venv/bin/pip" ]; then
    cp /etc/hosts /etc/resolv.conf "$root/etc/"
    inside apt-get install -qq --no-install-recommends gcc git libc6-dev make openmpi-bin \
        proj-bin python3-dev python3-venv $(printf 'python3-%s ' $libraries)
    inside python3 -m venv --system-site-packages /venv
fi

rm -rf "$root/caffe-fem"
mkdir "$root/caffe-fem"
git ls-files --cached --others --exclude-standard -z |
    tar --create --null --ignore-failed-read --files-from - | tar --extract -C "$root/caffe-fem"
inside pip install --quiet --no-deps --no-build-isolation --force-reinstall /caffe-fem
inside sh -c 'cd /caffe-fem && exec python -m pytest "$@"' pytest "$@"
