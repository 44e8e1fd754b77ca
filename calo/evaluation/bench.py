"""Every solver's gap and speed, measured in one run on one thread."""

from collections.abc import Callable, Mapping
from functools import partial
from statistics import median
from typing import Any

import pandas as pd
from tqdm import tqdm

from calo.core.batch import Batch, concat, count, slices, take, values_per_site
from calo.core.problem import Problem
from calo.core.solution import Solution
from calo.evaluation.metrics import Outcome, best_score, shown, timed
from calo.export.graph import allocation_in
from calo.export.onnx import as_feed
from calo.networks.policy import Policy
from calo.solvers.dispatch import allocate

_MOST_TIMED_SITES = 65_536
_SINGLE_SITES = 9
_ROUNDS = 5
_CALL_S = 1.0
_COLUMNS = {
    "feasible_fraction": ("feasible", ".1%"),
    "worst_violation": ("worst violation", ".1e"),
    "mean_objective": ("mean objective", "#.7g"),
    "mean_gap": ("mean gap", ".1e"),
    "worst_gap": ("worst gap", ".1e"),
    "batched_us": ("batched µs", ",.2f"),
    "speed_up": ("speed-up", ",.0f"),
    "single_us": ("one site µs", ",.0f"),
}


def bench(
    problem: Problem,
    scenario: str,
    solvers: Mapping[str, tuple[Any, Policy | None]],
    sites: int,
    seed: int,
    onnx: Any = None,
) -> pd.DataFrame:
    """A row for each labelled (solver, policy). Times cover the allocation, not its scoring.

    Gaps are on `sites` fresh sites. Batched time is on up to 65,536 others, fewer for slow solvers.
    """
    site = problem.sample(sites, scenario, seed)
    timed_sites = min(_MOST_TIMED_SITES, 4_000_000 // values_per_site(site) + 1)
    many = problem.sample(timed_sites, scenario, seed + 1)
    singles = [take(site, slice(row, row + 1)) for row in range(min(sites, _SINGLE_SITES))]
    runs: dict[str, Callable[[Batch], Solution]] = {
        label: partial(allocate, problem, solver, policy=policy)
        for label, (solver, policy) in solvers.items()
    }
    single_calls = {label: [partial(run, one) for one in singles] for label, run in runs.items()}
    if onnx is not None:
        runs["net, ONNX"] = partial(_from_onnx, problem, onnx)
        single_calls["net, ONNX"] = [partial(onnx.run, None, as_feed(one)) for one in singles]

    solutions, batches = {}, {}
    for label, run in tqdm(runs.items(), desc=f"Solving {scenario}", leave=False, disable=None):
        solutions[label], seconds = timed(partial(run, site), 0.05)
        batches[label] = take(many, slice(max(32, int(_CALL_S * sites / seconds))))

    # Solvers take turns, so that a busy spell of the machine slows all of them alike.
    times = []
    for _ in tqdm(range(_ROUNDS), desc=f"Timing {scenario}", leave=False, disable=None):
        for label, run in runs.items():
            batched_s = timed(partial(run, batches[label]))[1] / count(batches[label])
            single_s = median(timed(call, 0.005)[1] for call in single_calls[label])
            times.append((label, 1e6 * batched_s, 1e6 * single_s))
    speeds = pd.DataFrame(times, columns=["solver", "batched_us", "single_us"])

    best, gap_to = best_score(problem, site, solutions.values())
    rows = [
        {"solver": label, **Outcome.of(problem, [site], [one]).figures(problem, best)}
        for label, one in solutions.items()
    ]
    frame = pd.DataFrame(rows).join(speeds.groupby("solver").median(), on="solver")
    return frame.assign(scenario=scenario, gap_to=gap_to)


def describe(frame: pd.DataFrame, sites: int) -> str:
    """One scenario's rows as text, with batched time also as a speed-up over the slowest solver."""
    frame = frame.assign(speed_up=frame["batched_us"].max() / frame["batched_us"])
    cells = {
        title: frame[key].map(partial(shown, style=style))
        for key, (title, style) in _COLUMNS.items()
        if key in frame
    }
    cells["speed-up"] += "x"
    table = pd.DataFrame(cells).set_axis(list(frame["solver"])).to_string()
    scenario, gap_to = frame["scenario"].iloc[0], frame["gap_to"].iloc[0]
    return f"{scenario}: {sites:,} fresh sites, gaps to the {gap_to}, one thread\n{table}\n"


def _from_onnx(problem: Problem, session: Any, site: Batch) -> Solution:
    def run(some: Batch) -> Batch:
        return allocation_in(session.run(None, as_feed(some)), problem, some)

    return Solution(concat([run(take(site, rows)) for rows in slices(count(site), 512)]))
