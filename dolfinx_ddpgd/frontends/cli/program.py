"""The ``ddpgd`` program: its arguments and exit codes. It imports nothing heavy until it must."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any, NoReturn

from dolfinx_ddpgd.core.errors import Error, missing
from dolfinx_ddpgd.core.runtime.ranks import Ranks, world

from .terminal import one_line

_VALUES = "a value for each parameter; a quoted pattern, as in 'k_*=1e-3', sets many"


class _UsageError(Exception):
    """The command line's arguments are wrong or incomplete."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{message}. See '{self.prog} --help'.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit code.

    Args:
        arguments: The words after ``ddpgd``; by default those of this process.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    ranks = Ranks(world())

    def complain(kind: str, message: object) -> None:
        if ranks.rank == 0:
            print(f"ddpgd: {kind}: {one_line(str(message))}", file=sys.stderr)

    output = sys.stdout if ranks.rank == 0 else io.StringIO()
    try:
        with warnings.catch_warnings(), redirect_stdout(output):
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            _run(sys.argv[1:] if arguments is None else arguments, ranks)
            output.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _drop_output()
        return 141
    except _UsageError as error:
        complain("error", error)
        return 2
    except (Error, OSError, ImportError, MemoryError) as error:
        complain("error", _explained(error))
        _drop_output()
        return 1
    return 0


def _run(arguments: Sequence[str], ranks: Ranks) -> None:
    parser, commands = _parsers()
    try:
        if arguments and arguments[0] in commands:
            # Only a parser without subcommands lets options stand among the values.
            options = commands[arguments[0]].parse_intermixed_args(arguments[1:])
        else:
            options = parser.parse_args(arguments)
    except SystemExit:  # after --help
        return
    if getattr(options, "version", False):
        from .versions import print_stack

        print_stack()
    elif options.command is None:
        parser.error(f"give a command: {', '.join(commands)}")
    else:
        from .commands import COMMANDS

        COMMANDS[options.command](options, ranks)


def _explained(error: Exception) -> object:
    if isinstance(error, ModuleNotFoundError):
        return missing("This command", error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return "There is not enough memory." if isinstance(error, MemoryError) else error


def _drop_output() -> None:
    """Discard what is left of the output, so that Python's last flush does not fail again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _port(text: str) -> int:
    if not (text.isdecimal() and len(text) <= 5 and int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 65535")
    return int(text)


def _stretch(text: str) -> str | float | list[float]:
    if text == "auto":
        return text
    try:
        factors = [float(each) for each in text.split(",")]
    except ValueError:
        message = f"{text!r} is not auto, a factor such as 5, or one for each axis such as 1,5"
        raise argparse.ArgumentTypeError(message) from None
    return factors if len(factors) > 1 else factors[0]


def _add_picture_options(add: Any) -> None:
    add("--log", action="store_true", help="colour by the logarithm, to show slow flow too")
    about = "widen the thin direction N times, or each axis as in 1,5 (default: auto)"
    add("--stretch", type=_stretch, default="auto", metavar="N", help=about)


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    about = "Query a saved surrogate of dolfinx_ddpgd."
    parser = _Parser(prog="ddpgd", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="store_true", help="show what is installed")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")

    def command(name: str, purpose: str) -> Any:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.set_defaults(command=name)
        sub.add_argument("model", metavar="MODEL", help="a file from Model.save")
        return sub.add_argument

    add = command("info", "show a model's parameters, outputs and accuracy")
    add("--json", action="store_true", help="print JSON")

    add = command("solve", "answer one query")
    add("values", nargs="*", default=[], metavar="name=value", help=_VALUES)
    solvers = ("auto", "gmres", "direct")
    add("--solver", choices=solvers, default="auto", help="for the interface (default: auto)")
    add("--gradients", action="store_true", help="add those of all outputs by all parameters")
    add("--estimate", action="store_true", help="add an estimate of the relative errors")
    add("--json", action="store_true", help="print JSON")
    add("--vtu", metavar="FILE", help="write the fields for ParaView")

    add = command("sweep", "answer a query for each row of a table, as CSV")
    add("table", metavar="FILE", help="CSV or .xlsx, with a column for each parameter")
    add("--out", metavar="FILE", help="write here, not to the standard output")

    add = command("plot", "draw one query into a PNG file")
    add("values", nargs="*", default=[], metavar="name=value", help=_VALUES)
    add("--out", metavar="FILE.png", required=True, help="the picture")
    add("--field", default="velocity", help="a field, wall_shear or subdomains (default: velocity)")
    add("--no-streamlines", action="store_true", help="leave them out")
    add("--title", help="text above the picture (default: the values)")
    _add_picture_options(add)

    add = command("view", "explore a model with sliders in a browser")
    add("--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1)")
    add("--port", type=_port, help="0 for any free one (default: 8080 if it is free)")
    add("--no-browser", action="store_true", help="only print the address")
    _add_picture_options(add)
    return parser, commands.choices
