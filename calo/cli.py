"""The `calo` command: its arguments, and how errors reach the user."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence

from calo import __version__
from calo.core.errors import CaloError, interface
from calo.files.paths import as_path


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="calo",
        description="Fast solvers for allocation problems, with checked answers.",
        epilog="To train a model: python -m calo.train --help",
    )
    parser.add_argument("--version", action="version", version=f"calo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, takes_model: bool = True) -> argparse.ArgumentParser:
        # No abbreviations, since a later flag could make one ambiguous.
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if takes_model:
            sub.add_argument("--problem", metavar="NAME", help="a built-in problem, or FILE.py")
            sub.add_argument(
                "--model", metavar="DIR", help="a saved model, in place of the shipped one"
            )
        return sub

    def effort(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--steps", type=int, help="the most iterations of an iterative solver")
        sub.add_argument("--restarts", type=int, help="how many starts auto or search takes")

    solve = command("solve", "Find an allocation for each site of a table.")
    solve.add_argument(
        "sites",
        nargs="?",
        type=as_path,
        help="CSV, TSV, xlsx, JSON, JSONL, Parquet, npy, npz or mat",
    )
    solve.add_argument("-o", "--output", type=as_path, help="a file; its ending chooses the format")
    solve.add_argument(
        "--solver",
        default="auto",
        help="auto (default), net, search, exact, slsqp, ipopt, or the problem's own, such as bcd",
    )
    solve.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="one value of a column for all sites",
    )
    solve.add_argument(
        "--keep",
        nargs="+",
        action="extend",
        default=[],
        metavar="VARIABLE",
        help="take this variable from the file's result columns, and optimise the rest",
    )
    effort(solve)
    solve.add_argument(
        "--compiled",
        action=argparse.BooleanOptionalAction,
        help="call the problem's functions as machine code; by default, if they can be compiled",
    )
    solve.add_argument("--seconds", type=float, help="a time limit, which the sites share")
    solve.add_argument(
        "--details",
        action="store_true",
        help="add the columns starts, starts_at_best, iterations and optimality",
    )
    solve.add_argument(
        "--start", type=as_path, metavar="FILE", help="an earlier result to go on from"
    )
    solve.add_argument(
        "--keep-going",
        action="store_true",
        help="mark a row whose budgets cannot be met as infeasible, and solve the others",
    )
    _order_of_axes(solve)
    solve.add_argument("--encoding", help="of a text file that is not Unicode, such as cp1251")
    solve.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, '.' or ',', if the file leaves it in doubt",
    )

    export = command("export", "Write a solver as C, for MATLAB, or as ONNX.")
    export.add_argument(
        "-o", "--output", type=as_path, required=True, help="NAME.c, NAME.m or NAME.onnx"
    )
    export.add_argument(
        "--solver",
        choices=["net", "auto", "search"],
        default="net",
        help="net (default); or, but for ONNX, auto or search, which needs no model",
    )
    effort(export)
    export.add_argument(
        "--sizes",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=NUMBER",
        help="fix a size that the model leaves open, as C needs; several as users=4,8",
    )

    bench = command("bench", "Measure every solver's gap against its time.")
    bench.add_argument("--scenario", nargs="+", action="extend", help="those to draw sites from")
    bench.add_argument("--sites", type=int, help="how many of each scenario")
    bench.add_argument("--seed", type=int, default=0, help="of the sites")
    bench.add_argument(
        "--reference", choices=["exact"], help="measure gaps to the bounds that this solver proves"
    )
    bench.add_argument("-o", "--output", type=as_path, help="also write the figures to this file")
    bench.add_argument(
        "--plot",
        type=as_path,
        metavar="FILE",
        help="for the picture of gap against time; by default beside the figures, or in outputs/",
    )

    study = command("study", "Set solvers side by side while a parameter or a size varies.")
    for flag, metavar, meaning in (
        ("--vary", "NAME=VALUES", "a parameter, size, setting or steps, as 2,4,8 or 0:5:30"),
        ("--solvers", "SOLVER", "their names, of which the first is the one to compare with"),
    ):
        study.add_argument(
            flag, nargs="+", action="extend", required=True, metavar=metavar, help=meaning
        )
    effort(study)
    study.add_argument("--sites", default="200", help="how many to draw (200), or a file of sites")
    _order_of_axes(study)
    study.add_argument("--scenario", help="the one to draw sites from")
    study.add_argument("--seed", type=int, default=0, help="of the sites")
    study.add_argument("--folder", type=as_path, help="keeps each finished point, to go on from")
    study.add_argument("--workers", type=int, default=1, help="how many processes solve")
    study.add_argument("-o", "--output", type=as_path, help="for the table: .csv, .tex, .mat, ...")
    study.add_argument("--plot", type=as_path, metavar="FILE", help="a .pdf, .svg or .png figure")

    report = command("report", "Make a page of tables and figures from a run or a sweep.", False)
    report.add_argument("folder", type=as_path, help="gets report/index.html")
    return parser


def _order_of_axes(command: argparse.ArgumentParser) -> None:
    order = command.add_mutually_exclusive_group()
    for end in ("last", "first"):
        order.add_argument(
            f"--sites-{end}",
            dest="sites_last",
            action="store_const",
            const=end == "last",
            help=f"the {end} axis of the file's arrays runs over sites",
        )


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    logging.basicConfig(format="calo: %(message)s")
    token = interface.set("command")
    try:
        from calo import commands  # After parsing, so that --help need not wait for torch.

        code = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except CaloError as error:
        print(f"calo: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Without this, Python complains again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        interface.reset(token)
    return code or 0
