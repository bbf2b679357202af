"""Stokes flow with a parametric viscosity, on two overlapping subdomains.

This is the first case of Discacciati, Evans and Giacomini (arXiv:2507.06861). On the unit square,

    −∇·σ = f,    ∇·u = 0,    σ = 2ν∇ˢu − pI,    ν = (1 − y) + yμ,    μ in [1, 5].

The force, the traction on y = 0 and the velocity on the other sides follow from

    u = (3x − y, 3x² − 3y − x) / 100 + μ (∂ψ/∂y, −∂ψ/∂x),    ψ = x²(1 − x)² y²(1 − y)²,
    p = y(3 − y) + μ x(1 − x²).

The subdomains are x < 0.55 and x > 0.45, with Q2–Q1 elements of size 1/20.
"""

import argparse
import timeit
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl

import dolfinx_ddpgd as dd


def velocity(x, mu):
    x, y = x[0], x[1]
    return (
        (3 * x - y) / 100 + mu * x**2 * (1 - x) ** 2 * (2 * y - 6 * y**2 + 4 * y**3),
        (3 * x**2 - 3 * y - x) / 100 - mu * y**2 * (1 - y) ** 2 * (2 * x - 6 * x**2 + 4 * x**3),
    )


def pressure(x, mu):
    return x[1] * (3 - x[1]) + mu * x[0] * (1 - x[0] ** 2)


def exact(mu):
    return {"velocity": lambda x: velocity(x, mu), "pressure": lambda x: pressure(x, mu)}


def make_problem(cells=20, coupling="full", comm=MPI.COMM_WORLD):
    mesh = dolfinx.mesh.create_unit_square(comm, cells, cells, dolfinx.mesh.CellType.quadrilateral)
    geometry = dd.Geometry(mesh, boundaries={"bottom": lambda x: x[1] < 1e-9})
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)

    mu = dd.Parameter("mu", 1, 5)
    nu = (1 - x[1]) + x[1] * mu
    u = ufl.as_vector(velocity(x, mu))
    stress = 2 * nu * ufl.sym(ufl.grad(u)) - pressure(x, mu) * ufl.Identity(2)
    flow = dd.Stokes(
        geometry.region(),
        viscosity=nu,
        force=-ufl.div(stress),
        bcs={"bottom": dd.Traction(stress * n)},
        default=dd.Velocity(u),
        parts=[lambda x: x[0] < 0.55, lambda x: x[0] > 0.45],
        coupling=coupling,
    )
    outputs = {"bottom_pressure": dd.MeanPressure("bottom"), "bottom_flux": dd.Flux("bottom")}
    return dd.Problem(flow, outputs=outputs, comm=comm)


def main(out):
    problem = make_problem()
    model = problem.build()
    model.save(out / "model.h5")

    # The paper passes only the velocity, keeps every interface dof, and runs a PGD for each.
    paper = make_problem(coupling="velocity").build(tol=1e-4, traces="nodal", shared_modes=False)
    paper.save(out / "paper.h5")

    query = {"mu": 3.0}
    solutions = {
        "monolithic FEM": problem.solve(query),
        "surrogate, defaults": model.solve(query),
        "surrogate, paper's settings": paper.solve(query, solver="gmres"),
    }
    full_order = timeit.timeit(lambda: problem.solve(query), number=3) / 3
    if MPI.COMM_WORLD.rank > 0:
        return

    print(f"\n{'Relative L2 errors at mu = 3':32}{'ux':>10}{'uy':>10}{'p':>10}")
    rows = {
        name: each.errors(exact(3), components=True).values() for name, each in solutions.items()
    }
    rows["DD-PGD as published"] = (8.64e-4, 1.65e-3, 1.32e-3)
    for name, errors in rows.items():
        print(f"{name:32}" + "".join(f"{error:10.2e}" for error in errors))
    unknowns = " + ".join(map(str, paper.info()["interfaces"].values()))
    iterations = solutions["surrogate, paper's settings"].iterations
    print(f"\nPaper's settings: {unknowns} interface unknowns and {iterations} GMRES iterations")
    print("As published:     80 + 80 interface unknowns and 27 GMRES iterations")
    online = timeit.timeit(lambda: model.solve(query), number=1000) / 1000
    print(f"\nA query takes {online * 1e6:.0f} µs; problem.solve takes {full_order * 1e3:.0f} ms.")

    dd.plot(model.solve(query), out / "flow.png", title="μ = 3")
    dd.plot(model.solve(query), out / "pressure.png", field="pressure", streamlines=False)
    print(f"The models and the pictures are in {out}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/stokes_stokes"))
    main(parser.parse_args().out)
