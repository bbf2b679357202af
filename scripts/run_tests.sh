#!/usr/bin/env bash
# Run the tests on one rank, then the parallel ones on each given number of ranks.
# Usage: run_tests.sh [--all] RANKS...    Without --all, those marked slow are left out.
set -euo pipefail
# shellcheck source=scripts/mpi_env.sh
source "$(dirname "$0")/mpi_env.sh"

# pytest ends a test that hangs; this also catches a hang while MPI starts or stops.
limited() {
    if command -v timeout >/dev/null; then
        timeout --foreground --verbose --kill-after=10 "${TEST_SECONDS:-3600}" "$@"
    else
        "$@"
    fi
}

wanted="not slow"
if [ "${1:-}" = --all ]; then
    wanted="(slow or not slow)"
    shift
fi

limited python -m pytest -q -n 2 --dist loadfile -m "$wanted"
for ranks in "$@"; do
    echo "Parallel tests on $ranks ranks"
    # Ranks that share a core wait for their turn at every message.
    chosen="parallel and $wanted"
    if ((ranks > $(getconf _NPROCESSORS_ONLN))); then
        chosen+=" and not many_messages"
    fi
    limited "${MPIEXEC:-mpiexec}" -n "$ranks" python -m pytest -q -m "$chosen" -p no:cacheprovider
done
