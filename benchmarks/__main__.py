"""Run the cases, each in a fresh process with one thread, and write build/bench.json."""

import argparse
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

from .projection import projected

# Each case, and the numbers of ranks that it runs on.
CASES = {
    "stokes": [1],
    "stokes_offline": [1],
    "stokes_two_ranks": [2],
    "crossflow": [1],
    "filter3d": [1],
    "array": [1],
    "zones": [1],
    "shape": [1],
    "shape3d": [1],
    "inertia": [1],
    "transport": [1],
    "growth_in_dofs": [1],
    "growth_in_parameters": [1],
    "growth_in_subdomains": [1],
    "accounts": [1],
    "set_up": [1],
    "parts_two_ranks": [2],
    "rank_memory": [1, 4],
}
# These take long, and so run only if they are named.
LARGE = {"thousand_parts": [1], "million_dofs": [1]}


def run(case, ranks):
    launcher = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)]
    command = [*launcher * (ranks > 1), sys.executable, "-m", "benchmarks.cases", case]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    done = subprocess.run(command, env=os.environ | threads, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", help=f"by default {', '.join(CASES)}; also {', '.join(LARGE)}"
    )
    figures = {}
    for case in parser.parse_args().cases or CASES:
        measured = {}
        for ranks in (CASES | LARGE)[case]:
            measured |= run(case, ranks)
        if case == "rank_memory":
            one, four = (measured[f"rank_memory_of_{ranks}_gigabytes"] for ranks in (1, 4))
            measured["rank_memory_share"] = four / one
        print(
            case,
            *(f"  {key:40}{value:.4g}" for key, value in measured.items()),
            sep="\n",
            flush=True,
        )
        figures |= measured
    figures |= projected(figures)
    path = Path("build/bench.json")
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(figures, indent=1) + "\n")
    print(f"Wrote {path}")


main()
