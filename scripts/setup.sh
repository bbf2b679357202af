#!/usr/bin/env bash
# Make a virtual environment with this checkout in it, on the user's DOLFINx if there is one.
# Usage: setup.sh DIR EXTRAS
set -euo pipefail
venv=${1:?Usage: setup.sh DIR EXTRAS}
extras=${2:?Usage: setup.sh DIR EXTRAS}
scripts=$(cd "$(dirname "$0")" && pwd)
python=$venv/bin/python

has_module() {
    "$1" -c "import importlib.util as u, sys; sys.exit(not u.find_spec('$2'))" 2>/dev/null
}

layer_on() {
    echo "Using the DOLFINx of $1."
    "$1" -m venv --system-site-packages "$venv"
    # System site packages skip a parent that is itself a virtual environment.
    "$1" - >"$("$python" -c 'import site; print(site.getsitepackages()[0])')/parent.pth" <<'END'
import glob, site, sys
if sys.prefix != sys.base_prefix:
    print(f"import site; site.addsitedir({site.getsitepackages()[0]!r})")
    # mpi4py's wheel looks for MPI under the running prefix only.
    for library in glob.glob(f"{sys.prefix}/lib/libmpi.so.*")[:1]:
        print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!r})")
END
}

create() {
    local candidate
    # pyenv and conda can hide the Python that apt installed DOLFINx for.
    for candidate in "${PYTHON:-python3}" "${PYTHON:-/usr/bin/python3}"; do
        if has_module "$candidate" dolfinx; then
            layer_on "$(command -v "$candidate")"
            return
        fi
    done
    candidate=$("$scripts/wheel_python.sh")
    echo "No DOLFINx was found: installing its community wheel for $candidate."
    "$candidate" -m venv "$venv"
}

report_missing() {
    echo "Warning: $2. On Debian or Ubuntu:" \
        "apt-get install $("$scripts/system_packages.sh" list "$1")" >&2
}

[ -x "$venv/bin/pip" ] || create

if has_module "$python" dolfinx; then
    # The user's DOLFINx is compiled against this NumPy, so pip must not put another over it.
    numpy=$("$python" -c 'import numpy; print(numpy.__version__)')
    "$python" -m pip install --quiet "numpy==$numpy" --editable "$scripts/..[build,$extras]"
else
    "$python" -m pip install --quiet --editable "$scripts/..[dolfinx,$extras]"
fi

"$python" -c 'import mpi4py.MPI, petsc4py.PETSc, dolfinx; print("DOLFINx", dolfinx.__version__)'
command -v "${CC:-cc}" >/dev/null || report_missing forms "there is no C compiler for the forms"
"$python" -c 'import gmsh' 2>/dev/null || report_missing gmsh "gmsh does not load"
# In a subshell, since VTK crashes where it finds no OpenGL.
("$python" -c 'import pyvista as p; w = p.Plotter(off_screen=True); w.show()'; exit) &>/dev/null ||
    report_missing pictures "PyVista cannot draw"
