#!/usr/bin/env bash
# Run all tests on one rank, then the parallel ones on each given number of ranks.
# Usage: run_tests.sh RANKS...
set -euo pipefail
# shellcheck source=scripts/mpi_env.sh
source "$(dirname "$0")/mpi_env.sh"

# pytest ends a test that hangs; this also catches a hang while MPI starts or stops.
limited() {
    if command -v timeout >/dev/null; then
        timeout --foreground --verbose --kill-after=10 "${TEST_SECONDS:-1800}" "$@"
    else
        "$@"
    fi
}

limited python -m pytest -q -n 2 --dist loadfile
for ranks in "$@"; do
    echo "Parallel tests on $ranks ranks"
    limited "${MPIEXEC:-mpiexec}" -n "$ranks" python -m pytest -q -m parallel -p no:cacheprovider
done
