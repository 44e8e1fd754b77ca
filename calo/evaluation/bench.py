"""Every solver's gap and speed, measured in one run on one thread."""

import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

from calo.core.batch import Batch, concat, count, slices, take
from calo.core.problem import Problem
from calo.core.solution import Solution
from calo.evaluation.metrics import best_score, quality, timed
from calo.solvers.dispatch import allocate
from calo.solvers.onnx import export_onnx, open_session
from calo.solvers.policy import Policy

_MOST_TIMED_SITES = 65_536
_SINGLE_SITES = 9
_ROUNDS = 5
_CALL_S = 0.3


def bench(
    problem: Problem,
    scenario: str,
    solvers: Mapping[str, tuple[Any, Policy | None]],
    sites: int,
    seed: int,
    onnx: Any = None,
) -> pd.DataFrame:
    """A row for each labelled (solver, policy). Times cover the allocation, not its scoring.

    Gaps are on `sites` fresh sites. Batched time is on as many as take a fraction of a second,
    up to 65,536. Solvers take turns and each keeps its best round, so that a busy moment of the
    machine does not tilt the ratios.
    """
    site = problem.sample(sites, scenario, seed)
    many = problem.sample(min(_MOST_TIMED_SITES, 4_000_000 // _values(site)), scenario, seed + 1)
    runs: dict[str, Callable[[Batch], Solution]] = {
        label: partial(allocate, problem, solver, policy=policy)
        for label, (solver, policy) in solvers.items()
    }
    solutions, batches = {}, {}
    for label, run in tqdm(runs.items(), desc=f"Solving {scenario}", leave=False, disable=None):
        solutions[label], seconds = timed(partial(run, site), 0.05)
        batches[label] = take(many, slice(max(32, int(_CALL_S * sites / seconds))))
        if seconds / sites < 2e-5:
            batches[label] = many
    best, gap_to = best_score(problem, site, solutions.values())

    singles = [take(site, slice(row, row + 1)) for row in range(min(sites, _SINGLE_SITES))]
    calls = {label: [partial(run, one) for one in singles] for label, run in runs.items()}
    rows: dict[str, dict[str, Any]] = {
        label: quality(problem, site, solution, best) for label, solution in solutions.items()
    }
    if onnx is not None:
        feeds = [{name: values.numpy() for name, values in one.items()} for one in singles]
        calls["net, ONNX"] = [partial(onnx.run, None, feed) for feed in feeds]
        rows["net, ONNX"] = quality(problem, site, _from_onnx(problem, onnx, site), best)
        runs["net, ONNX"], batches["net, ONNX"] = partial(_from_onnx, problem, onnx), site

    for _ in tqdm(range(_ROUNDS), desc=f"Timing {scenario}", leave=False, disable=None):
        for label, row in rows.items():
            batched_s = timed(partial(runs[label], batches[label]))[1] / count(batches[label])
            single_s = pd.Series([timed(call, 0.005)[1] for call in calls[label]]).median()
            for key, seconds in (("batched_us", batched_s), ("single_us", single_s)):
                row[key] = min(row.get(key, torch.inf), 1e6 * seconds)
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("solver").reset_index()
    return frame.assign(scenario=scenario, gap_to=gap_to)


def describe(frame: pd.DataFrame, sites: int) -> str:
    """One scenario's rows as text, with batched time also as a speed-up over the slowest solver."""
    shown = {
        "feasible": frame["feasible_fraction"].map("{:.1%}".format),
        "mean objective": frame["mean_objective"].map("{:.5f}".format),
        "mean gap": frame["mean_gap"].map("{:.1e}".format),
        "worst gap": frame["worst_gap"].map("{:.1e}".format),
        "batched µs": frame["batched_us"].map("{:,.2f}".format),
        "speed-up": (frame["batched_us"].max() / frame["batched_us"]).map("{:,.0f}x".format),
        "one site µs": frame["single_us"].map("{:,.0f}".format),
    }
    table = pd.DataFrame(shown).set_axis(list(frame["solver"])).to_string()
    scenario, gap_to = frame["scenario"].iloc[0], frame["gap_to"].iloc[0]
    return f"{scenario}: {sites:,} fresh sites, gaps to the {gap_to}, one thread\n{table}\n"


def onnx_session(policy: Policy) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "solver.onnx"
        export_onnx(policy, path)
        return open_session(path.read_bytes())


def _values(site: Batch) -> int:
    return sum(values[0].numel() for values in site.values())


def _from_onnx(problem: Problem, session: Any, site: Batch) -> Solution:
    def run(some: Batch) -> Batch:
        outputs = iter(session.run(None, {name: values.numpy() for name, values in some.items()}))
        allocation = {}
        for budget in problem.budgets:
            columns = 1 if isinstance(budget.parts, str) else budget.length({})
            parts = [torch.from_numpy(next(outputs)) for _ in range(columns)]
            allocation[budget.name] = torch.column_stack(parts)
        return allocation

    return Solution(concat([run(take(site, rows)) for rows in slices(count(site), 512)]))
