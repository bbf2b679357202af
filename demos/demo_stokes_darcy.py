"""Stokes flow over a porous medium, with an exact solution that is not separable.

This is the second case of Discacciati, Evans and Giacomini (arXiv:2507.06861):

    −∇·(2ν∇ˢu − pI) = f  for y > 0.45,      νK⁻¹u + ∇p = g  for y < 0.55,      ∇·u = 0,

on the unit square, with ν = 0.1 and K = 1. Where the two overlap, Stokes takes Darcy's velocity
on y = 0.45, and Darcy takes Stokes's pressure on y = 0.55. With k = μ₁/√(νK), all data follows from

    u = (sin(kx + μ₂), −cos(kx + μ₂)) exp(ky),                      μ₁ in [0.1, 1],
    p = √(ν/K) (1/μ₁ − μ₁) cos(kx + μ₂) exp(k/2) + y − 1/2,         μ₂ in [1, 2].

The library separates sin(kx + μ₂) numerically.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dolfinx_ddpgd as dd

NU, K = 0.1, 1.0


def solution(x, mu1, mu2, math):
    """Velocity and pressure, in ``math``: NumPy or UFL."""
    k = mu1 / (NU * K) ** 0.5
    phase, growth = k * x[0] + mu2, math.exp(k * x[1])
    wave = (NU / K) ** 0.5 * (1 / mu1 - mu1) * math.cos(phase) * math.exp(k / 2)
    return (math.sin(phase) * growth, -math.cos(phase) * growth), wave + x[1] - 0.5


def exact(mu1, mu2):
    return {
        "velocity": lambda x: solution(x, mu1, mu2, np)[0],
        "pressure": lambda x: solution(x, mu1, mu2, np)[1],
    }


def make_physics(cells=40, paper=False):
    """Stokes and Darcy. Alone, Stokes needs ``default`` for y = 0.45, so it has one."""
    quadrilateral = dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, quadrilateral)
    sides = {"right": lambda x: x[0] > 1 - 1e-9, "top": lambda x: x[1] > 1 - 1e-9}
    geometry = dd.Geometry(mesh, boundaries=sides)

    parameters = dd.Parameter("mu1", 0.1, 1), dd.Parameter("mu2", 1, 2)
    u, p = solution(ufl.SpatialCoordinate(mesh), *parameters, ufl)
    u = ufl.as_vector(u)
    stress = 2 * NU * ufl.sym(ufl.grad(u)) - p * ufl.Identity(2)
    stokes = dd.Stokes(
        geometry.region(lambda x: x[1] > 0.45),
        viscosity=NU,
        force=-ufl.div(stress),
        bcs={("top", "right"): dd.Traction(stress * ufl.FacetNormal(mesh))},
        default=dd.Velocity(u),
        elements=dd.EqualOrder(5.5, 1 / cells) if paper else 2,
        name="Stokes",
    )
    darcy = dd.Darcy(
        geometry.region(lambda x: x[1] < 0.55),
        viscosity=NU,
        permeability=K,
        force=NU / K * u + ufl.grad(p),
        bcs={"right": dd.Pressure(p)},
        default=dd.Velocity(u),
        elements=dd.EqualOrder(1, 1 / cells) if paper else 2,
        name="Darcy",
    )
    return stokes, darcy


def make_problem(cells=40, paper=False):
    outputs = {"top_flux": dd.Flux("top"), "right_pressure": dd.MeanPressure("right")}
    return dd.Problem(make_physics(cells, paper), outputs=outputs)


def main(out):
    model = make_problem().build()
    model.save(out / "model.h5")
    paper = make_problem(paper=True).build(tol=1e-4, traces="nodal")
    paper.save(out / "paper.h5")

    query = {"mu1": 0.5, "mu2": 1.05}
    alone = [dd.Problem(make_physics(paper=flag)[0]).solve(query) for flag in (True, False)]
    if MPI.COMM_WORLD.rank > 0:
        return

    rows = [
        ("Stokes alone, Q1–Q1", alone[0], (1.32e-3, 3.35e-3, 9.78e-3)),
        ("Stokes alone, Q2–Q1", alone[1], (6.77e-4, 1.79e-3, 1.40e-2)),
        ("coupled, paper's settings", paper.solve(query), (1.37e-3, 3.96e-3, 8.45e-3)),
        ("coupled, defaults", model.solve(query), ()),
    ]
    print(f"\n{'Errors at (0.5, 1.05)':28}{'ux':>10}{'uy':>10}{'p':>10}    as published")
    for name, answer, published in rows:
        errors = [*answer.errors(exact(**query), components=True).values(), *published]
        print(f"{name:28}" + "".join(f"{error:10.2e}" for error in errors))
    unknowns = " + ".join(map(str, paper.info()["interfaces"].values()))
    print(f"\nPaper's settings: {unknowns} interface unknowns (as published: 80 + 41)")

    dd.plot(model.solve(query), out / "flow.png", title="μ = (0.5, 1.05)")
    dd.plot(model.solve(query), out / "pressure.png", field="pressure", streamlines=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/stokes_darcy"))
    main(parser.parse_args().out)
