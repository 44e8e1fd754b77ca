"""What each `calo` subcommand does. Each imports only what it needs."""

import io
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from calo.api import solver as learned
from calo.core.errors import CaloError
from calo.core.problem import scenarios_to_test
from calo.core.solution import FEASIBLE, INFEASIBLE, NOT_FOUND
from calo.export.onnx import export_onnx, open_session, to_onnx
from calo.files.conf import read_conf
from calo.files.headers import HeaderMatcher
from calo.files.paths import as_path
from calo.files.terminal import format_table
from calo.files.writers import ARRAYS, check_output, write_csv, write_table
from calo.problems import built_in
from calo.solvers.search import search
from calo.solvers.slsqp import obstacle

_NOT_FEASIBLE = 3  # An exit code.


def solve(arguments: Namespace) -> int:
    values, keep, path = {}, [], arguments.sites
    # These flags take several words, so they also swallow a file name that follows them.
    for flag, words in (("set", arguments.set), ("keep", arguments.keep)):
        for word in words:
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
    problem, policy = learned.resolve(arguments.problem, arguments.model, needed=False)
    results = learned.results(
        path,
        problem=problem,
        solver=arguments.solver,
        model=None if policy is None else learned.LearnedSolver(policy),
        set=values,
        keep=keep,
        encoding=arguments.encoding,
        decimal=arguments.decimal,
        steps=arguments.steps,
        start=arguments.start,
        keep_going=arguments.keep_going,
    )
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
    _, policy = learned.resolve(arguments.problem, arguments.model)
    assert policy is not None
    export_onnx(policy, arguments.output)
    print(f"Wrote {arguments.output}.", file=sys.stderr)


def bench(arguments: Namespace) -> None:
    from calo.evaluation import bench as measure

    if arguments.output:
        check_output(arguments.output)
    torch.set_num_threads(1)
    problem, policy = learned.resolve(arguments.problem, arguments.model)
    assert policy is not None
    plan = read_conf(f"bench/{problem.name if problem.name in built_in() else 'base'}")
    scenarios = arguments.scenario or plan["scenarios"] or scenarios_to_test(problem)
    sites = plan["sites"] if arguments.sites is None else arguments.sites
    for scenario in scenarios:
        problem.sample(sites, scenario, arguments.seed)  # Refuses bad arguments before any work.

    solvers: dict[str, tuple[Any, Any]] = {"net": ("net", policy), "auto": ("auto", policy)}
    for name, options in plan["train"].items():
        from calo.api.fit import fit

        rival = fit(problem, **read_conf(f"model/{name}") | options)
        solvers[name] = ("net", learned.resolve(problem, rival)[1])
    solvers |= {name: (name, None) for name in [*problem.solvers, *["search"] * plan["search"]]}
    if plan["slsqp"] and not obstacle(problem):
        solvers["slsqp"] = ("slsqp", None)
    for starts, steps in plan["short_searches"]:
        short = partial(search, problem, steps=steps, rounds=(starts,))
        solvers[f"search, {starts} × {steps} steps"] = (short, None)
    solvers |= {name: (run, None) for name, run in problem.baselines.items() if plan["baselines"]}
    try:
        session = open_session(to_onnx(policy))
    except CaloError as error:
        session = None
        print(f"calo: leaving out ONNX. {error}", file=sys.stderr)

    frames = []
    for scenario in scenarios:
        frames.append(measure.bench(problem, scenario, solvers, sites, arguments.seed, session))
        print(measure.describe(frames[-1], sites), flush=True)
    if arguments.output:
        write_table(pd.concat(frames), arguments.output)


def report(arguments: Namespace) -> None:
    from calo.report.page import write_report

    print(write_report(arguments.folder))
