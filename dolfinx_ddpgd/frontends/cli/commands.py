"""What each ``ddpgd`` command does. Under mpirun all ranks call, and rank 0 writes."""

import os
import sys
from argparse import Namespace
from typing import Any

from threadpoolctl import threadpool_limits

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.core.storage.atomic import replacing
from dolfinx_ddpgd.frontends.export.vtu import write_vtu
from dolfinx_ddpgd.model.model import load

from .assignments import read_assignments
from .terminal import print_json, print_tables, tamed

_MOST_IN_TITLE = 4


def _info(options: Namespace, ranks: Ranks) -> None:
    info = ranks.on_root(lambda: load(options.model, fields=False).info())
    if options.json:
        print_json(info)
        return
    print_tables(
        {
            "Parameters": [
                (name, f"{each['low']:.12g} to {each['high']:.12g}", each["scale"])
                for name, each in info["parameters"].items()
            ],
            "Outputs": [(name,) for name in info["outputs"]],
            "Fields": [(name,) for name in info["fields"]],
            "Surrogate": [
                ("dofs", f"{info['dofs']:,}"),
                ("subdomains", f"{info['subdomains']:,}"),
                ("interface unknowns", f"{info['interface_unknowns']:,}"),
                ("validation error", f"{info['validation_error']:.1e} (tol {info['tol']:.1e})"),
            ],
            "Notes": [(note,) for note in info["notes"]],
        }
    )


def _solve(options: Namespace, ranks: Ranks) -> None:
    writes = options.vtu is not None and ranks.rank == 0
    with ranks.guard():
        model = load(options.model, fields=writes)
        values = read_assignments(options.values, model.parameters)
        if writes:
            _check_output(options.vtu, options.model)
    solution = model.solve(
        values,
        solver=options.solver,
        gradients=options.gradients,
        estimate=options.estimate,
        comm=ranks.comm if options.solver == "gmres" else None,
    )
    with ranks.guard():
        if writes:
            write_vtu(solution, options.vtu)
    keys = ("parameters", "outputs", "iterations", "gradients", "error_estimate")
    record = {key: getattr(solution, key) for key in keys if getattr(solution, key) is not None}
    if options.json:
        print_json(record)
        return
    tables = {"Parameters": _rows(solution.parameters), "Outputs": _rows(solution.outputs)}
    for name, gradient in (solution.gradients or {}).items():
        tables[f"Gradient of {name}"] = _rows(gradient)
    tables["Estimated relative errors"] = _rows(solution.error_estimate or {}, ".1e")
    tables["GMRES"] = _rows({"iterations": solution.iterations} if solution.iterations else {})
    print_tables(tables)


def _sweep(options: Namespace, ranks: Ranks) -> None:
    from dolfinx_ddpgd.frontends.tables.reader import read_table
    from dolfinx_ddpgd.frontends.tables.writer import write_table

    with ranks.guard():
        model = load(options.model, fields=False)
        if ranks.rank == 0:
            rows = read_table(options.table, model.parameters, model.outputs)
            if options.out is not None:
                _check_output(options.out, options.model, options.table)
    values = ranks.on_root(lambda: rows.values)
    with threadpool_limits(1 if ranks.size > 1 else None):
        columns = model.sweep(values, comm=ranks.comm, progress=True)

    def write() -> None:
        extras = [(tamed(title), list(map(tamed, cells))) for title, cells in rows.extras]
        if options.out is None:
            write_table(sys.stdout, columns, extras)
            return
        with replacing(options.out) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            write_table(file, columns, extras)

    ranks.on_root(write)


def _plot(options: Namespace, ranks: Ranks) -> None:
    def draw() -> None:
        model = load(options.model)
        solution = model.solve(read_assignments(options.values, model.parameters))
        _check_output(options.out, options.model)
        from dolfinx_ddpgd.frontends.pictures.plotting import plot

        title = _title(solution.parameters) if options.title is None else options.title
        plot(
            solution,
            options.out,
            field=options.field,
            streamlines=not options.no_streamlines,
            title=title,
            log=options.log,
            stretch=options.stretch,
        )

    ranks.on_root(draw)


def _view(options: Namespace, ranks: Ranks) -> None:
    if ranks.rank == 0:  # the others have nothing to wait for
        model = load(options.model)
        from dolfinx_ddpgd.frontends.viewer.app import serve

        name = os.path.basename(options.model)
        look = {"log": options.log, "stretch": options.stretch}
        serve(model, name, options.host, options.port, browser=not options.no_browser, **look)


def _rows(numbers: dict[str, Any], style: str = ".8g") -> list[tuple[str, str]]:
    return [(name, format(value, style)) for name, value in numbers.items()]


def _title(values: dict[str, float]) -> str | None:
    if len(values) > _MOST_IN_TITLE:
        return None
    return ",  ".join(f"{name} = {value:g}" for name, value in values.items())


def _check_output(path: str, *inputs: str) -> None:
    if os.path.realpath(path) in map(os.path.realpath, inputs):
        raise InputError(f"Cannot write {path}: it is also read. Name another file.")
    with replacing(path, rehearsal=True) as draft:
        draft.touch()


COMMANDS = {"info": _info, "solve": _solve, "sweep": _sweep, "plot": _plot, "view": _view}
