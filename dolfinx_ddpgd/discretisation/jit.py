"""Compile forms safely when many ranks, each on its own mesh, share one cache."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl
from filelock import FileLock
from ufl.algorithms.analysis import extract_type

from ..core.digest import digest
from ..core.errors import InputError
from ..core.ranges import Array
from ..physics.parameter import parameters_in


def compiled_form(form: Any) -> Any:
    """``dolfinx.fem.form``."""
    return _compiled(form.signature(), lambda options: dolfinx.fem.form(form, jit_options=options))


def compiled_expression(expression: Any, points: Array) -> Any:
    """``dolfinx.fem.Expression``."""
    return _compiled(
        None,
        lambda options: dolfinx.fem.Expression(
            expression, points, comm=MPI.COMM_SELF, jit_options=options
        ),
    )


def with_constants(expression: Any, mesh: Any) -> tuple[Any, Callable[[Any], None]]:
    """An expression that can be compiled, and the function that sets its parameters.

    The user's constants and functions are copied, so that a later change to them cannot reach
    some matrices and miss others.
    """
    constants = {each: dolfinx.fem.Constant(mesh, 0.0) for each in parameters_in(expression)}
    copies = {each: each.copy() for each in extract_type(expression, dolfinx.fem.Function)}
    for each in extract_type(expression, ufl.Constant):
        if isinstance(each, dolfinx.fem.Constant):
            copies[each] = dolfinx.fem.Constant(mesh, each.value.copy())

    def assign(values: Any) -> None:
        for parameter, constant in constants.items():
            constant.value = values[parameter.range.name]

    return ufl.replace(expression, constants | copies), assign


def _compiled(signature: str | None, make: Callable[[dict[str, Any]], Any]) -> Any:
    """FFCx's own protocol gives up after ten seconds, and never forgives a killed compiler."""
    folder = _folder()
    done = folder / f"{digest(signature)}.done"
    try:
        if signature is not None and done.exists():
            return make({"cache_dir": folder})
        with FileLock(folder / "lock"):
            for source in folder.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
            result = make({"cache_dir": folder})
            done.touch()
            return result
    except ufl.algorithms.check_arities.ArityMismatch as error:
        raise InputError(f"A form is not linear in the fields: {error}") from None


@cache
def _folder() -> Path:
    folder = Path(dolfinx.jit.get_options()["cache_dir"]) / f"ddpgd-{dolfinx.__version__}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the form cache {folder}: {error.strerror}. Set XDG_CACHE_HOME to a "
            "folder that you can write to."
        ) from None
    return folder
