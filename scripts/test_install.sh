#!/usr/bin/env bash
# Install the last commit in three ways, each into a new environment outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=$("$checkout/scripts/wheel_python.sh")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

fail() {
    echo "Failed: $1" >&2
    exit 1
}

main_job() {
    "$1/bin/python" clone/demos/demo_stokes_stokes.py --out "$1-demo"
    query "$1" "$1-demo/model.h5"
}

query() {
    "$1/bin/ddpgd" solve "$2" mu=3 --json | "$1/bin/python" -c '
import json, sys
answer = json.load(sys.stdin)
assert answer["parameters"] == {"mu": 3} and "outputs" in answer, answer
print(answer)'
}

# Every MPI or PETSc file, with its size and date: a reinstall would show too.
native_stack() {
    find "$1" -type f -not -name '*.pyc' -not -path '*/dolfinx_ddpgd*' \
        \( -ipath '*/petsc*' -o -ipath '*/mpi4py*' -o -ipath '*/mpich*' -o -name 'libmpi*' \
        -o -name 'libpetsc*' \) -printf '%p %s %T@\n' | sort
}

git clone --quiet "$checkout" clone
for name in wheel git base; do "$python" -m venv "$name"; done
base/bin/pip wheel --quiet --no-deps --wheel-dir dist ./clone
wheel=$(echo dist/*.whl)

echo "== From a wheel, with the dolfinx extra"
wheel/bin/pip install --quiet "${wheel}[dolfinx,view]"
main_job wheel

echo "== From a git URL, into an environment that has DOLFINx"
git/bin/pip install --quiet "$(wheel/bin/pip freeze | grep -i '^dolfinx.solver.real==')"
native_stack git >before.txt
[ -s before.txt ] || fail "found no PETSc or MPI to compare"
# Older pips refuse a file URL that names no host.
git/bin/pip install --quiet "dolfinx_ddpgd[build,view] @ git+file://localhost$work/clone"
native_stack git | diff before.txt - || fail "the install changed PETSc or MPI"
main_job git

echo "== The base install, without DOLFINx"
base/bin/pip install --quiet "$wheel"
if base/bin/pip freeze | grep -iE '^(mpi|petsc|fenics|dolfinx.solver)'; then
    fail "the base install brought a part of DOLFINx"
fi
query base wheel-demo/model.h5
printf 'mu\n2\n3\n' >rows.csv
base/bin/ddpgd sweep wheel-demo/model.h5 rows.csv | tee swept.csv
[ "$(wc -l <swept.csv)" = 3 ] || fail "the sweep did not give a header and two rows"
base/bin/python - <<'END'
import dolfinx_ddpgd

dolfinx_ddpgd.load("wheel-demo/model.h5").solve({"mu": 3})
try:
    dolfinx_ddpgd.Problem
except ImportError as error:
    print(error)
    assert "install" in str(error).lower() and "dolfinx" in str(error).lower()
else:
    raise SystemExit("Failed: Problem raised no error without DOLFINx")
END
echo "All three installs work."
