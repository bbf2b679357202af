"""Running a reader of files in a process of its own, because a damaged file can crash it."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "SLURM_")


def read_apart(script: ModuleType, content: bytes, suffix: str, *options: str) -> dict[str, Any]:
    """What ``python SCRIPT FILE OUT OPTIONS...`` pickles into OUT, or else an ``"error"``.

    Args:
        script: The module to run.
        content: The bytes of FILE. It is alone in its folder, because gmsh would also run a
            script named like the file, with .opt added.
        suffix: How its name ends.
        options: Further arguments.
    """
    # A reader that is built with MPI must not take itself for one of our ranks.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    with tempfile.TemporaryDirectory() as folder:
        copy, out = Path(folder, f"mesh{suffix}"), Path(folder, "mesh.pickle")
        copy.write_bytes(content)
        command = [sys.executable, "-P", str(script.__file__), str(copy), str(out), *options]
        run = subprocess.run(command, env=environment, input=b"", capture_output=True)
        if run.returncode:
            last_words = run.stderr.decode(errors="replace").strip().splitlines()[-1:]
            stop = f"its reader stopped with code {run.returncode}"
            return {"error": ": ".join([stop, *last_words])}
        result = pickle.loads(out.read_bytes())
        if "error" in result:
            result["error"] = " ".join(result["error"].replace(str(copy), "the file").split())
        return result
