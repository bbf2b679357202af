"""The errors and warnings that the library raises on purpose."""

import difflib
import logging
import os
import warnings
from collections.abc import Iterable


class Error(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(Error, ValueError):
    """A mesh, problem, parameter value or table cannot be used as it was given."""


class SolverError(Error, RuntimeError):
    """A factorisation failed or an iterative solver did not converge."""


class ModelFileError(Error, OSError):
    """A model file cannot be written, or is missing, damaged, foreign or too new."""


class MissingDependencyError(Error, ImportError):
    """The call needs a package that is not installed, or another build of it."""


class AccuracyWarning(UserWarning):
    """An answer may be less accurate than was asked for."""

    def __init__(self, *arguments: object) -> None:
        keep_warnings_audible()  # here, as FFCx may be imported at any time before
        super().__init__(*arguments)


def unknown_name(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the ``known``: it lists them, and the nearest."""
    names = [str(each) for each in known]
    if not names:
        return InputError(f"Unknown {kind} {name!r}: there are none.")
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.4)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listing(names)}.")


def listing(names: Iterable[object], most: int = 24) -> str:
    """Quoted names joined by commas, for a message. Those beyond ``most`` are only counted."""
    shown = [repr(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def missing(feature: str, error: ModuleNotFoundError) -> MissingDependencyError:
    """An error that says what to install for a module that was not found."""
    package = (error.name or "").partition(".")[0]
    if package in ("basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "ufl"):
        cure = (
            "Install DOLFINx (conda, Spack, apt or Docker) and dolfinx_ddpgd[build]; or, on Linux "
            "x86-64, pip install 'dolfinx_ddpgd[dolfinx]'. Saved models load without it."
        )
    else:
        drawing = package.startswith(("matplotlib", "pyvista", "trame", "vtk"))
        cure = f"Run pip install 'dolfinx_ddpgd[{'view' if drawing else 'build'}]'."
    return MissingDependencyError(f"{feature} needs {package}, which is not installed. {cure}")


def check_suffix(path: str | os.PathLike[str], suffix: str, what: str) -> None:
    """Raise an `InputError` if ``path`` has a suffix other than that of the format written."""
    if os.path.splitext(path)[1].lower() not in ("", suffix):
        kind = suffix[1:].upper()
        raise InputError(f"Cannot write {path}: {what} are {kind} files. End the name in {suffix}.")


def keep_warnings_audible() -> None:
    """Give warnings back to the standard error stream, if they go to a log that nobody reads.

    Importing FFCx 0.9 sends all of Python's warnings to `logging`, which by default drops them.
    """
    handlers = [*logging.getLogger("py.warnings").handlers, *logging.getLogger().handlers]
    is_captured = getattr(warnings.showwarning, "__module__", None) == "logging"
    if is_captured and all(isinstance(each, logging.NullHandler) for each in handlers):
        logging.captureWarnings(False)
