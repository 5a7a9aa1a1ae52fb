#!/bin/sh
# Make .venv, with caffe-fem and mpiexec in .venv/bin. Quick when there is nothing to do.
# It builds on a DOLFINx 0.11 that python3 (or $PYTHON) already has, else installs one from PyPI.
set -eu
cd "$(dirname "$0")/.."

python=.venv/bin/python
unfinished=.venv/.unfinished # there from the moment we begin a new .venv until pip is done
stamp=.venv/.installed
wanted="$(cksum <pyproject.toml) $(pwd -P)"
conda_route="run 'conda env create -f environment.yml' and 'conda activate caffe-fem'"

fail() {
    printf 'Cannot set up caffe-fem: %s\n' "$*" >&2
    exit 1
}

# Run the candidate rather than trust its name: a pyenv shim may exist and still fail.
succeeds() { "$1" -c "$2" >/dev/null 2>&1; }

has_dolfinx() {
    succeeds "$1" 'import sys, mpi4py.MPI, petsc4py, dolfinx
sys.exit(sys.version_info < (3, 11) or not dolfinx.__version__.startswith("0.11."))'
}

suits_wheel() { succeeds "$1" 'import sys; sys.exit(sys.version_info < (3, 12))'; }

has_headers() {
    succeeds "$1" 'import os, sys, sysconfig
sys.exit(not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")))'
}

is_complete() { suits_wheel "$1" && succeeds "$1" 'import ensurepip' && has_headers "$1"; }

# Print the first Python that passes the test $1, of $PYTHON or else of the other arguments.
first() {
    passes=$1
    shift
    [ -z "${PYTHON:-}" ] || set -- "$PYTHON"
    for candidate; do
        if "$passes" "$candidate"; then
            printf '%s\n' "$candidate"
            return 0
        fi
    done
    return 1
}

first_installed() {
    first "$1" python3.12 python3.13 python3.14 python3 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python3
}

need_wheel_platform() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "PyPI has DOLFINx for x86-64 Linux only. First $conda_route."
}

# --system-site-packages would miss a DOLFINx that lives in a venv or on PYTHONPATH.
# PyPI's mpi4py looks for its MPI in the running environment, so it is told of the other one's.
borrow_packages_of() {
    packages=$($python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$1" -c 'import glob, os, sys
for folder in filter(os.path.isdir, sys.path):
    print(f"import site; site.addsitedir({os.path.abspath(folder)!r})")
for library in glob.glob(os.path.join(sys.prefix, "lib", "libmpi.so.*"))[:1]:
    print("import os; os.environ.setdefault", repr(("MPI4PY_LIBMPI", library)))
' >"$packages/zz-dolfinx.pth"
}

# A wrapper, because launchers look for their helper programs beside their own path.
borrow_mpiexec_of() {
    beside=$("$1" -c 'import os, sys; print(os.path.dirname(sys.executable))')
    launcher=$(PATH="$beside:$PATH" && command -v mpiexec) ||
        fail "DOLFINx is there but mpiexec is not. Put its MPI's mpiexec on PATH."
    printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >.venv/bin/mpiexec
    chmod +x .venv/bin/mpiexec
}

create() {
    if base=$(first has_dolfinx python3 python); then
        borrow=true
    else
        borrow=false
        need_wheel_platform
        base=$(first_installed is_complete || first_installed suits_wheel) ||
            fail "found no Python 3.12 or newer${PYTHON:+ at $PYTHON}. Install one" \
                "('apt install python3.12-venv python3.12-dev', or 'pyenv install 3.12')," \
                "name it with 'make PYTHON=/path/to/python', or $conda_route."
    fi
    echo "Making .venv with $("$base" --version) ($base)"
    mkdir -p .venv
    : >"$unfinished"
    find .venv/ -mindepth 1 ! -path "$unfinished" -delete
    "$base" -m venv .venv ||
        fail "$base cannot make a virtual environment. Run 'apt install python3-venv'."
    if $borrow; then
        echo "Using the DOLFINx that $base already has"
        borrow_packages_of "$base"
        borrow_mpiexec_of "$base"
    fi
}

install() {
    if ! ls -d .venv/lib/*/site-packages/dolfinx_solver_real-* >/dev/null 2>&1 &&
        has_dolfinx $python; then
        extras=gis,dev
        succeeds $python 'import importlib.util as u, sys; sys.exit(not u.find_spec("gmsh"))' ||
            extras=$extras,mesh
    else
        need_wheel_platform
        suits_wheel $python ||
            fail ".venv has $($python --version), and DOLFINx needs 3.12 or newer." \
                "Move .venv away and try again."
        extras=solver,gis,dev
    fi
    succeeds $python 'import pip' || $python -m ensurepip >/dev/null
    echo "Installing caffe-fem[$extras] into .venv; this takes a minute or two"
    $python -m pip install --quiet --editable ".[$extras]" ||
        fail "pip failed, as it says above. Mend that and run the same command again."
    rm -f "$unfinished"
    [ -x .venv/bin/mpiexec ] || borrow_mpiexec_of $python
    has_dolfinx $python ||
        fail "DOLFINx 0.11 does not load. '.venv/bin/caffe-fem doctor' says why."
}

compiler=${CC:-cc}
command -v "${compiler%% *}" >/dev/null ||
    fail "forms need a C compiler. Run 'apt install gcc', or set CC."

if [ -e "$unfinished" ] || [ -z "$(ls -A .venv 2>/dev/null)" ]; then
    create
elif ! succeeds $python ''; then
    # On a cluster it may only lack a module, so it is not ours to remove.
    fail "$python does not run. Load the modules that it was made with, or remove .venv."
fi

if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] ||
    [ ! -x .venv/bin/caffe-fem ] || [ ! -x .venv/bin/mpiexec ]; then
    install
    printf '%s\n' "$wanted" >"$stamp"
fi

succeeds $python 'import gmsh' ||
    echo "Note: gmsh does not load, so outlines and gmsh files cannot be meshed. Run" \
        "'apt install $(xargs <scripts/gmsh-libraries.txt)'." >&2
has_headers $python ||
    echo "Note: Python's headers are missing, so DOLFINx cannot compile forms for your own" \
        "scripts or for the tests. Run 'apt install python3-dev'." >&2
