"""Save a surrogate whose bases may be spread over ranks, and read one back."""

import os

from ..core import store
from ..core.errors import InputError
from ..core.ranges import Array
from ..core.ranks import Remote, Team
from .checks import check_surrogate
from .surrogate import Surrogate


def save_together(path: str | os.PathLike[str], surrogate: Surrogate, team: Team) -> None:
    """Rank 0 writes, and asks for each basis that it lacks as it gets there."""
    bases = [field.basis for _, field in surrogate.network.fields]
    remote = Remote(team.comm, bases)

    def fetch(array: Array) -> Array:
        index = next((i for i, basis in enumerate(bases) if basis is array), None)
        if index is None or array.ndim == 2:
            return array
        held = [each for each in remote.all("__getitem__", index) if each.ndim == 2]
        if not held:
            raise InputError("A model that was loaded with fields=False cannot be saved.")
        return held[0]

    with team.guard():
        if team.rank > 0:
            remote.serve()
        else:
            try:
                store.write(path, "model", surrogate, fetch)
            finally:
                remote.stop()


def read_surrogate(path: str | os.PathLike[str], fields: bool) -> Surrogate:
    """The surrogate in a file, checked for sense."""
    surrogate = store.read(
        path, "model", Surrogate, lambda name: not fields and name.endswith(".basis")
    )
    with store.judged(path):
        check_surrogate(surrogate, fields)
    return surrogate
