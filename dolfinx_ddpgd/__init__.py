"""Real-time surrogates of parametric Stokes and Stokes–Darcy flow, by DD-PGD.

Describe a flow with a `Geometry`, some `Parameter` objects and a physics such as `Stokes` or
`Darcy`, and make a `Problem` of it. `Problem.build` is the offline stage: it reduces each
overlapping subdomain, for all parameter values and any trace on its interfaces, by the proper
generalised decomposition (PGD), u(x, μ) ≈ Σₘ uₘ(x) ψₘ(μ). `Model.solve` is the online stage: it
solves a small system for the traces, and gives a `Solution`. The method is that of Discacciati,
Evans and Giacomini (arXiv:2507.06861).

The names here are the whole public API. Each is imported on first use, so a saved model loads where
DOLFINx is not installed.

Example:
    Poiseuille flow through the unit square has the flow rate 1 / (12 × viscosity).

    >>> from mpi4py import MPI
    >>> import dolfinx
    >>> import dolfinx_ddpgd as dd
    >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    >>> ends = {"inlet": lambda x: x[0] < 1e-9, "outlet": lambda x: x[0] > 1 - 1e-9}
    >>> flow = dd.Stokes(
    ...     dd.Geometry(mesh, boundaries=ends),
    ...     viscosity=dd.Parameter("viscosity", 0.1, 10, scale="log"),
    ...     bcs={"inlet": dd.Pressure(1), "outlet": dd.Pressure(0)},
    ...     default=dd.NoSlip(),
    ... )
    >>> problem = dd.Problem(flow, outputs={"rate": dd.Flux("outlet")}, comm=MPI.COMM_SELF)
    >>> model = problem.build(tol=1e-5, progress=False)
    >>> round(model.solve({"viscosity": 0.5}).outputs["rate"], 4)
    0.1667
"""

from importlib import import_module
from typing import Any

__version__ = "1.1.0"

_MODULES = {
    "core.errors": (
        "AccuracyWarning Error InputError MissingDependencyError ModelFileError SolverError"
    ),
    "core.parametric.ranges": "Range",
    "model.model": "Model load",
    "model.objective": "Objective",
    "model.solution": "Solution",
    "geometry": "Geometry Region read_mesh",
    "physics.parameter": "Parameter",
    "physics.equations": "Equations",
    "physics.flow": "EqualOrder",
    "physics.navier_stokes": "NavierStokes",
    "physics.stokes": "Stokes",
    "physics.brinkman": "Brinkman",
    "physics.darcy": "Darcy",
    "physics.transport": "Transport",
    "physics.conditions": (
        "Concentration Dirichlet FlowRate Membrane Natural NoFlow NoFlux NormalVelocity NoSlip "
        "Outflow Periodic Pressure Rejection Resistance Slip Traction Uptake Velocity"
    ),
    "physics.outputs": (
        "Flux Force Functional MeanConcentration MeanPressure Mixing PressureDrop SpeciesFlux "
        "WallShear"
    ),
    "problem.problem": "Problem",
    "frontends.export.vtu": "to_pyvista write_vtu",
    "frontends.export.functions": "to_function",
    "frontends.pictures.plotting": "plot",
    "problem.matrices": "Matrices MatrixProblem",
    "components.training": "Component",
    "components.library": "Components",
    "components.placement": "Copy",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    except ModuleNotFoundError as error:
        from dolfinx_ddpgd.core.errors import missing

        raise missing(f"{__name__}.{name}", error) from error
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
