"""The measurements. Each problem is created, and so its forms compiled, before any timing."""

import json
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import demo_crossflow
import demo_filter_3d
import demo_mixer
import demo_pillar_array
import demo_shape
import demo_spacer
import demo_stokes_stokes
import dolfinx
import numpy as np
import ufl

import dolfinx_ddpgd as dd

from .accounts import accounts, million_dofs, set_up, thousand_parts
from .growth import growth_in_dofs, growth_in_parameters
from .nonlinear import flow_and_species_seconds, jacobian_seconds
from .scaling import growth_in_subdomains, parts_two_ranks, rank_memory
from .timing import (
    alone_and_together,
    peak_gigabytes,
    per_call,
    random_queries,
    slider_queries,
    timed,
    unit_seconds,
)


def built(problem, tol=1e-5):
    """The model, and the seconds of ``build`` with its assembly and validation."""
    return timed(lambda: problem.build(tol=tol, progress=False))


def stokes():
    from .pymor_baseline import reduced_query

    problem = demo_stokes_stokes.make_problem()
    model, offline = built(problem)
    unit, queries = unit_seconds(problem, 40), random_queries(model, 3000)
    online = per_call(model.solve, queries)
    fields = per_call(lambda each: model.solve(each).fields, queries)
    theirs, their_offline = reduced_query(problem, 1e-5)
    their_online = per_call(theirs, [each["mu"] for each in queries])
    return {
        "stokes_online_speedup": unit / online,
        "stokes_fields_speedup": unit / fields,
        "pymor_online_ratio": their_online / fields,
        "stokes_unit_seconds": unit,
        "stokes_online_seconds": online,
        "stokes_direct_seconds": per_call(lambda each: model.solve(each, solver="direct"), queries),
        "stokes_gmres_seconds": per_call(
            lambda each: model.solve(each, solver="gmres"), queries[:200]
        ),
        "stokes_fields_seconds": fields,
        "stokes_build_seconds": offline,
        "pymor_online_seconds": their_online,
        "pymor_offline_seconds": their_offline,
    }


def stokes_offline():
    problem = demo_stokes_stokes.make_problem(80)
    offline, memory = built(problem)[1], peak_gigabytes()
    unit = unit_seconds(problem, 3)
    return {
        "stokes_offline_solves": offline / unit,
        "stokes_offline_seconds": offline,
        "stokes_offline_unit_seconds": unit,
        "stokes_offline_gigabytes": memory,
    }


def stokes_two_ranks():
    def seconds(comm):
        problem = demo_stokes_stokes.make_problem(80, comm=comm)
        comm.Barrier()
        return built(problem)[1]

    return {"stokes_two_rank_speedup": alone_and_together(seconds)}


def ratios(name, problem, repeats, tol=1e-5, unit_of=unit_seconds, **options):
    model, offline = built(problem, tol)
    memory, unit = peak_gigabytes(), unit_of(problem, repeats, **options)
    online = per_call(model.solve, random_queries(model, 2000))
    return model, {
        f"{name}_online_speedup": unit / online,
        f"{name}_offline_solves": offline / unit,
        f"{name}_unit_seconds": unit,
        f"{name}_online_seconds": online,
        f"{name}_offline_seconds": offline,
        f"{name}_offline_gigabytes": memory,
    }


def worst_errors(problem, model, queries):
    """The worst relative errors of any field and of any output at some points."""
    fields, outputs = [], []
    for query in queries:
        ours, truth = model.solve(query), problem.solve(query)
        fields += ours.errors(truth).values()
        outputs += [abs(ours.outputs[name] / value - 1) for name, value in truth.outputs.items()]
    return max(fields), max(outputs)


def worst_error(problem, model, queries):
    return max(worst_errors(problem, model, queries))


def with_corners(model, count=20, corners=4):
    """New random points, of which some are corners of the box."""
    ranges = model.parameters
    numbers = np.random.default_rng(2).choice(2 ** len(ranges), corners, replace=False)
    ends = [
        {
            name: each.high if number >> k & 1 else each.low
            for k, (name, each) in enumerate(ranges.items())
        }
        for number in numbers
    ]
    return ends + random_queries(model, count - corners, seed=1)


def crossflow():
    problem = demo_crossflow.make_problem()
    model, figures = ratios("crossflow", problem, 3)
    rows = random_queries(model, 10_000)
    columns = {name: np.array([row[name] for row in rows]) for name in model.parameters}
    row = per_call(model.sweep, [columns] * 6) / len(rows)
    return figures | {
        "sweep_speedup": figures["crossflow_unit_seconds"] / row,
        "sweep_row_seconds": row,
    }


def filter3d():
    with tempfile.TemporaryDirectory() as folder:
        demo_filter_3d.write_mesh(Path(folder) / "filter.msh")
        problem = demo_filter_3d.make_problem(Path(folder) / "filter.msh")
    return ratios("filter3d", problem, 2, orderings=("AMF", "PORD", "METIS"))[1]


def shape():
    with tempfile.TemporaryDirectory() as folder:
        demo_shape.write_mesh(path := Path(folder) / "posts.msh")
        problem = demo_shape.make_problem(demo_shape.morphed(dd.read_mesh(path)))
    model, figures = ratios("shape", problem, 5, tol=1e-3)
    return figures | {
        "shape_error": worst_error(problem, model, with_corners(model)),
        "shape_dofs": model.info()["dofs"],
    }


def shape3d():
    """The channel's height and the block's thickness each vary by ±25 %."""
    height = dd.Parameter("height", 0.75e-3, 1.25e-3)
    thickness = dd.Parameter("thickness", 0.45e-3, 0.75e-3)

    def move(x):
        return x[0], x[1], x[2] * ufl.conditional(x[2] > 0, height / 1e-3, thickness / 0.6e-3)

    with tempfile.TemporaryDirectory() as folder:
        demo_filter_3d.write_mesh(path := Path(folder) / "filter.msh")
        problem = demo_filter_3d.make_problem(path, move=move)
    model, figures = ratios("shape3d", problem, 2, tol=1e-3, orderings=("AMF", "PORD", "METIS"))
    return figures | {"shape3d_error": worst_error(problem, model, with_corners(model, 4, 2))}


def inertia():
    with tempfile.TemporaryDirectory() as folder:
        demo_spacer.write_mesh(path := Path(folder) / "spacer.msh")
        problem = demo_spacer.make_problem(path)
    jacobian_seconds(problem, 1)  # this compiles the nonlinear forms
    model, figures = ratios("inertia", problem, 5, tol=1e-4, unit_of=jacobian_seconds)
    return figures | {
        "inertia_error": worst_error(problem, model, with_corners(model)),
        "inertia_dofs": model.info()["dofs"],
    }


def transport():
    """The fronts of the concentration compress slowly, so its error stands apart."""
    with tempfile.TemporaryDirectory() as folder:
        demo_mixer.write_mesh(path := Path(folder) / "mixer.msh")
        problem = demo_mixer.make_problem(path)
    flow_and_species_seconds(problem, 1)  # this compiles the species' forms
    model, figures = ratios("transport", problem, 5, tol=1e-3, unit_of=flow_and_species_seconds)
    fields, outputs = worst_errors(problem, model, with_corners(model))
    return figures | {
        "transport_error": outputs,
        "transport_field_error": fields,
        "transport_dofs": model.info()["dofs"],
    }


def array():
    pieces = demo_pillar_array.make_components()
    components, training = timed(lambda: dd.Components.build(pieces, progress=False))
    model, layout = timed(lambda: demo_pillar_array.arrange(components, 16))
    memory, queries = peak_gigabytes(), random_queries(model, 40)
    online = per_call(model.solve, queries)
    with_gradient = per_call(lambda each: model.solve(each, gradients=True), queries)
    update = per_call(model.solve, slider_queries(model, 40))
    errors = []
    for query in queries[-5:]:
        whole = demo_pillar_array.full_order(16, query)
        errors += model.solve(query).errors(whole.solve({})).values()
    unit = unit_seconds(whole, 1, orderings=("AMF", "METIS"))
    return {
        "array_online_speedup": unit / online,
        "array_update_speedup": unit / update,
        "array_error": max(errors),
        "array_offline_solves": (training + layout) / unit,
        "gradient_cost": with_gradient / online,
        "array_gmres_iterations": model.solve(queries[0], solver="gmres").iterations,
        "array_dofs": whole._system.dofs,
        "array_unit_seconds": unit,
        "array_online_seconds": online,
        "array_update_seconds": update,
        "array_training_seconds": training,
        "array_layout_seconds": layout,
        "array_offline_gigabytes": memory,
        "array_validation_error": model.info()["validation_error"],
    }


def zoned_channel(cells=44):
    """A 3 × 1 channel in 6 × 2 zones, each with a viscosity of its own from 1 to 10."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3, 1]], [3 * cells, cells])
    inlet, outlet = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 3 - 1e-9)

    def viscosity(x):
        total = 0
        for column, row in np.ndindex(6, 2):
            inside = ufl.And(abs(2 * x[0] - column - 0.5) < 0.5, abs(2 * x[1] - row - 0.5) < 0.5)
            zone = dd.Parameter(f"zone_{column}_{row}", 1, 10, scale="log")
            total += ufl.conditional(inside, zone, 0)
        return total

    bcs = {inlet: dd.Pressure(1), outlet: dd.Pressure(0)}
    flow = dd.Stokes(dd.Geometry(mesh), viscosity=viscosity, bcs=bcs, default=dd.NoSlip())
    shear = dd.Force(lambda x: x[1] < 1e-9, (1, 0))
    return dd.Problem(flow, outputs={"rate": dd.Flux(outlet), "shear": shear})


def zones():
    problem = zoned_channel()
    model, figures = ratios("zones", problem, 5, tol=1e-3)
    info = model.info()
    return figures | {
        "zones_error": worst_error(problem, model, random_queries(model, 20, seed=1)),
        "zones_validation_error": info["validation_error"],
        "zones_dofs": info["dofs"],
        "zones_modes": max(info["modes"].values()),
    }


if __name__ == "__main__":
    cases = (stokes, stokes_offline, stokes_two_ranks, crossflow, filter3d, array, zones)
    cases += (growth_in_dofs, growth_in_subdomains, growth_in_parameters, parts_two_ranks)
    cases += (shape, shape3d, inertia, transport)
    cases += (rank_memory, accounts, set_up, thousand_parts, million_dofs)
    figures = {case.__name__: case for case in cases}[sys.argv[1]]()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
