"""What each `calo` subcommand does. Each imports only what it needs."""

import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from calo.api import compiling
from calo.api import solver as learned
from calo.core.conf import read_conf
from calo.core.errors import CaloError, require_choice
from calo.core.parameter import size_names
from calo.core.problem import scenarios_to_test, sizes_at
from calo.core.solution import FEASIBLE, INFEASIBLE, NOT_FOUND
from calo.core.state import own_state
from calo.export.method import Method
from calo.files.paths import as_path
from calo.files.sites.headers import HeaderMatcher, words
from calo.files.tables.terminal import format_table
from calo.files.writers import ARRAYS, check_output, write_csv, write_table
from calo.problems import built_in
from calo.solvers.dispatch import check

_NOT_FEASIBLE = 3  # An exit code.


def solve(arguments: Namespace) -> int:
    values, keep, path = {}, [], arguments.sites
    # These flags take several words, so they also swallow a file name that follows them.
    for flag, given in (("set", arguments.set), ("keep", arguments.keep)):
        for word in given:
            name, equals, value = word.partition("=")
            if path is None and not equals and Path(word).suffix:
                path = as_path(word)
            elif flag == "keep":
                keep += word.split(",")
            elif not equals or name in values:
                raise CaloError(f"--set takes NAME=VALUE, each name once, not {word!r}.")
            else:
                values[name] = value
    if path is None and not values:
        raise CaloError("Name a file of sites, or describe one site with --set NAME=VALUE ...")
    if arguments.output:
        check_output(arguments.output, path, arguments.start)
    job = learned.Job(
        problem=arguments.problem,
        solver=arguments.solver,
        model=arguments.model,
        set=values,
        keep=keep,
        encoding=arguments.encoding,
        decimal=arguments.decimal,
        steps=arguments.steps,
        start=arguments.start,
        keep_going=arguments.keep_going,
        sites_last=arguments.sites_last,
        restarts=arguments.restarts,
        compiled=arguments.compiled,
        seconds=arguments.seconds,
        details=arguments.details,
    )
    results = job.results(path)
    problem = results.problem
    as_arrays = arguments.output and arguments.output.suffix.lower() in ARRAYS
    frame: Any = results.with_inputs() if as_arrays else results.frame()
    if arguments.output:
        write_table(frame, arguments.output)
        noted = (frame["notes"] != "").sum()
        print(
            f"Wrote {arguments.output}. Sites: {len(frame['notes']):,}; with notes: {noted:,}.",
            file=sys.stderr,
        )
    elif sys.stdout.isatty():
        # The inputs would push the results off the screen, and the user has them already.
        is_input = HeaderMatcher(problem)
        print(format_table(frame.loc[:, [not is_input(header) for header in frame.columns]]))
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
        write_csv(frame, sys.stdout)
    if not (problem.constraints or arguments.keep_going):
        return 0
    status = results.results["status"]
    if (status == FEASIBLE).all():
        return 0
    print(
        f"calo: {(status != FEASIBLE).sum():,} of {len(status):,} sites are not feasible: "
        f"{(status == INFEASIBLE).sum():,} {INFEASIBLE}, {(status == NOT_FOUND).sum():,} "
        f"{NOT_FOUND}. See their notes.",
        file=sys.stderr,
    )
    return _NOT_FEASIBLE


def export(arguments: Namespace) -> None:
    solver, effort = arguments.solver, (arguments.steps, arguments.restarts)
    problem, policy = learned.resolve(arguments.problem, arguments.model, solver != "search")
    sizes = {}
    for word in arguments.sizes:
        name, _, text = word.partition("=")
        if not all(length.isdecimal() for length in text.split(",")) or name in sizes:
            raise CaloError(f"--sizes takes NAME=NUMBER or NAME=4,8, each name once, not {word!r}.")
        sizes[name] = [int(length) for length in text.split(",")]
    path = arguments.output
    with own_state():
        method = (
            Method.learned(policy, solver, *effort)
            if policy
            else Method.search(problem, sizes, *effort)
        )
        compiling.export(method, path, sizes)
    others = {".c": [".h"], ".m": [".c", ".h", "_mex.c"]}.get(path.suffix.lower(), [])
    written = [path, *(path.with_name(path.stem + ending) for ending in others)]
    print(f"Wrote {' and '.join(map(str, written))}.", file=sys.stderr)


def bench(arguments: Namespace) -> None:
    from calo.api import contenders
    from calo.evaluation import bench as measure
    from calo.evaluation.frontier import headline
    from calo.report.frontier import draw_frontiers

    output, plot = arguments.output, arguments.plot
    if output:
        check_output(output)
    if plot:
        require_choice("ending of the plot", plot.suffix.lower(), [".png", ".pdf", ".svg"])
    torch.set_num_threads(1)
    problem, policy = learned.resolve(arguments.problem, arguments.model)
    assert policy is not None
    plan = read_conf(f"bench/{problem.name if problem.name in built_in() else 'base'}")
    scenarios = arguments.scenario or plan["scenarios"] or scenarios_to_test(problem)
    sites = plan["sites"] if arguments.sites is None else arguments.sites
    # Drawing the sites refuses bad arguments before any work.
    drawn = {name: problem.sample(sites, name, arguments.seed) for name in scenarios}

    check(problem, "auto", next(iter(drawn.values())))
    solvers = contenders.in_python(problem, policy, plan) + contenders.through_onnx(policy)
    frames, compiled = {}, {}
    for scenario, site in drawn.items():
        sizes = {name: sizes_at(problem, site)[name] for name in size_names(problem.parameters)}
        if str(sizes) not in compiled:
            compiled[str(sizes)] = contenders.through_c(policy, sizes)
        frame = measure.bench(
            problem,
            scenario,
            solvers + compiled[str(sizes)],
            sites,
            arguments.seed,
            arguments.reference,
        )
        print(measure.describe(frame, sites), flush=True)
        verdict = {f"headline_{key}": value for key, value in headline(frame)._asdict().items()}
        frames[f"{problem.name}, {scenario}"] = frame.assign(**verdict)
    if output:
        write_table(pd.concat(frames.values(), ignore_index=True), output)
    plot = plot or (output or Path("outputs", words(problem.name))).with_suffix(".frontier.png")
    draw_frontiers(frames, plot)
    print(f"Wrote {plot}.", file=sys.stderr)


def study(arguments: Namespace) -> None:
    from calo.studies import command

    command.run(arguments)


def report(arguments: Namespace) -> None:
    from calo.report.page import write_report

    print(write_report(arguments.folder))
