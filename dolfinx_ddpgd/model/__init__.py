"""The online stage: a built model, its queries and its file. It needs no DOLFINx.

A `Model` holds a `Surrogate`. That is a `Network` of `LocalModel`s, one for each subdomain, joined
by the unknown traces on their interfaces. A query evaluates each local model's response, solves the
interface system (``direct.py`` or ``krylov.py``) for a `State`, and wraps that as a `Solution`.
A large system is solved up a tree of dense blocks; start with ``interface_system.py``.
Where the build has tabulated the answers, the `Condensed` table stands in for those steps.
"""

# A file's reader finds the kinds of record among the subclasses that have been imported.
from . import motion, projected, separated

__all__ = ["motion", "projected", "separated"]
