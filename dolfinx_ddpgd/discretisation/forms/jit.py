"""Compile forms safely when many ranks, each on its own mesh, share one cache."""

import atexit
import os
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl
from ufl.corealg.map_dag import map_expr_dag

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, keep_warnings_audible
from dolfinx_ddpgd.core.storage.digest import digest
from dolfinx_ddpgd.core.storage.locks import locked_if_possible
from dolfinx_ddpgd.physics.parameter import parameters_in

# Some network disks lock for a whole process, and a private cache has no file lock at all.
_ONE_THREAD = threading.Lock()


def compiled_form(form: Any) -> Any:
    """Compile a form as ``dolfinx.fem.form`` does, but safely among ranks that share a cache."""
    return _compiled(form.signature(), lambda options: dolfinx.fem.form(form, jit_options=options))


def compiled_expression(expression: Any, points: Array) -> Any:
    """Compile a ``dolfinx.fem.Expression`` at reference points, under the cache's lock."""
    return _compiled(
        None,
        lambda options: dolfinx.fem.Expression(
            expression, points, comm=MPI.COMM_SELF, jit_options=options
        ),
    )


def with_constants(expression: Any, mesh: Any) -> tuple[Any, Callable[[Any], None]]:
    """An expression that can be compiled, and the function that sets its parameters.

    Numbers become constants too, so that another viscosity or another system of units needs no new
    compilation.
    """
    constants = {each: dolfinx.fem.Constant(mesh, 0.0) for each in parameters_in(expression)}

    def assign(values: Any) -> None:
        for parameter, constant in constants.items():
            constant.value = values[parameter.range.name]

    def rebuilt(node: Any, *operands: Any) -> Any:
        if isinstance(node, ufl.classes.FloatValue):
            return dolfinx.fem.Constant(mesh, float(node))
        if not operands:
            return node
        if isinstance(node, ufl.classes.Conditional):  # in C, 3 / (c ? 1 : 2) would be rounded down
            operands = tuple(
                dolfinx.fem.Constant(mesh, float(each))
                if isinstance(each, ufl.classes.IntValue)
                else each
                for each in operands
            )
        # The compiler needs to know an exponent, and a Bessel function's order.
        for kind, place in ((ufl.classes.Power, 1), (ufl.classes.BesselFunction, 0)):
            if isinstance(node, kind) and not node.ufl_operands[place].ufl_operands:
                operands = (*operands[:place], node.ufl_operands[place], *operands[place + 1 :])
        return node._ufl_expr_reconstruct_(*operands)

    return map_expr_dag(rebuilt, ufl.replace(expression, constants)), assign


def _compiled(signature: str | None, make: Callable[[dict[str, Any]], Any]) -> Any:
    """Call ``make`` with the JIT options, under a file lock unless its library is ready.

    FFCx's own protocol gives up after ten seconds, and never forgives a killed compiler.
    """
    defaults = dolfinx.jit.get_options()
    shared = Path(defaults["cache_dir"]) / f"ddpgd-{dolfinx.__version__}"
    mark = f"{digest(signature, sys.version, defaults)}.done"
    if signature is not None and _is_ready(shared / mark):
        return make({"cache_dir": shared})
    with _reserved(shared) as folder:
        _remove_unfinished(folder)
        result = make({"cache_dir": folder})
        if signature is not None:
            (folder / mark).write_text(Path(result.module.__file__).name)
        return result


@contextmanager
def _reserved(shared: Path) -> Iterator[Path]:
    """A cache that nobody else writes to in the block: the shared one, if its disk has locks."""
    with _ONE_THREAD, ExitStack() as stack:
        try:
            shared.mkdir(parents=True, exist_ok=True)
            held = stack.enter_context(locked_if_possible(shared / "lock"))
            folder = shared if held else _private_cache(shared)
        except OSError as error:
            raise InputError(
                f"Cannot use the form cache {shared} ({error}). Set XDG_CACHE_HOME to a folder "
                "that you can write to, on a disk that has file locks."
            ) from None
        yield folder


@cache
def _private_cache(shared: Path) -> Path:
    """A temporary folder that stands in for the ``shared`` cache until this process ends."""
    folder = tempfile.mkdtemp(prefix="ddpgd-forms-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    keep_warnings_audible()
    warnings.warn(
        f"The disk of the form cache {shared} has no file locks, so every rank of every run "
        "compiles its forms anew. Set XDG_CACHE_HOME to a folder on a disk that has them.",
        RuntimeWarning,
        stacklevel=1,
    )
    return Path(folder)


def _is_ready(done: Path) -> bool:
    """Whether the library that a mark names can be loaded. Scratch disks lose old files."""
    try:
        library = done.read_text()
        module = library.partition(".")[0]
        names = (library, f"{module}.c", f"{module}.c.cached")
        return all((done.parent / name).is_file() for name in names)
    except (OSError, ValueError):
        return False


def _remove_unfinished(folder: Path) -> None:
    """Delete the modules that lack a source, a library or a mark of success. FFCx needs all."""
    # Plain names, as this runs for every expression, and paths would take a hundred times as long.
    modules: dict[str, list[str]] = {}
    for name in os.listdir(folder):
        if name.startswith("libffcx_"):
            modules.setdefault(name.partition(".")[0], []).append(name)
    for names in modules.values():
        if not {"c", "so", "cached"} <= {name.rpartition(".")[2] for name in names}:
            for name in names:
                (folder / name).unlink(missing_ok=True)
