"""Every solver's gap and speed, measured in one run on one thread."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import median
from typing import Any

import pandas as pd
from torch import Tensor

from calo.core.batch import Batch, count, take, values_per_site
from calo.core.problem import Problem
from calo.core.progress import progress_bar
from calo.core.solution import Solution
from calo.evaluation.frontier import headline, matches
from calo.evaluation.metrics import Outcome, best_score, shown, timed
from calo.solvers.dispatch import allocate

_MOST_TIMED_SITES = 65_536
_SINGLE_SITES = 15
_ROUNDS = 5
_CALL_S = 0.2
_EFFORTS = [2**n for n in range(9)]
_COLUMNS = {
    "feasible_fraction": ("feasible", ".1%"),
    "worst_violation": ("worst violation", ".1e"),
    "mean_objective": ("mean objective", "#.7g"),
    "mean_gap": ("mean gap", ".1e"),
    "worst_gap": ("worst gap", ".1e"),
    "batched_us": ("batched µs", ",.2f"),
    "single_us": ("one site µs", ",.1f"),
}


@dataclass(frozen=True)
class Contender:
    """`run` takes sites, and `steps` if it is iterative. `alone` readies a call for one site."""

    label: str
    run: Callable[..., Solution]
    classical: bool = False
    iterative: bool = False
    alone: Callable[[Batch], Callable[[], object]] | None = None


@dataclass
class _Point:
    """A contender at one effort."""

    contender: Contender
    steps: int | None
    site: Batch
    times_us: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.run = partial(self.contender.run, **{"steps": self.steps} if self.steps else {})
        self.solution, self.seconds = timed(partial(self.run, self.site), 0.05)

    @property
    def label(self) -> str:
        effort = f", {self.steps} step{'s' * (self.steps != 1)}" if self.steps else ""
        return self.contender.label + effort


def bench(
    problem: Problem,
    scenario: str,
    contenders: Sequence[Contender],
    sites: int,
    seed: int,
    reference: str | None = None,
) -> pd.DataFrame:
    """A row for each contender, of which "net" is the first, and for each effort of it.

    Gaps are on `sites` fresh sites. Times cover the allocation, but not its scoring. A
    `reference` solver runs once, and gaps are to any bound that it proves.
    """
    site = problem.sample(sites, scenario, seed)
    points = [
        _Point(one, None, site) for one in progress_bar(contenders, desc=f"Solving {scenario}")
    ]
    known = [allocate(problem, reference, site)] if reference else []

    def best_so_far() -> tuple[Tensor, str]:
        return best_score(problem, site, known + [one.solution for one in points], bool(known))

    best = best_so_far()[0]
    outcomes: dict[str, Outcome] = {}

    def figures(point: _Point) -> dict[str, Any]:
        if point.label not in outcomes:
            outcomes[point.label] = Outcome.of(problem, [site], [point.solution])
        return outcomes[point.label].figures(problem, best)

    for full in progress_bar([p for p in points if p.contender.iterative], desc="Efforts"):
        points += _efforts(full, figures, figures(points[0]))
    best, gap_to = best_so_far()

    many = min(_MOST_TIMED_SITES, 4_000_000 // values_per_site(site) + 1)
    _time(points, problem.sample(max(many, sites), scenario, seed + 1))
    singles_us = _time_alone(contenders, site)
    frame = pd.DataFrame(
        {
            "solver": point.label,
            **figures(point),
            "batched_us": median(point.times_us),
            "single_us": singles_us.get(point.label),
            "method": point.contender.label,
            "steps": point.steps,
            "classical": point.contender.classical,
        }
        for point in points
    )
    return frame.astype({"steps": "Int64"}).assign(scenario=scenario, gap_to=gap_to)


def _efforts(
    full: _Point, figures: Callable[[_Point], dict[str, Any]], net: dict[str, Any]
) -> list[_Point]:
    """Doubling until it is as good as unlimited. Then the fewest steps that match the network."""
    points: list[_Point] = []
    for steps in _EFFORTS:
        points.append(_Point(full.contender, steps, full.site))
        if matches(figures(points[-1]), figures(full), slack=0.02):
            break
    enough = [point.steps or 0 for point in points if matches(figures(point), net)]
    high = enough[0] if enough and full.contender.classical else 0
    low = high // 2
    while high - low > max(1, high // 10):
        points.append(_Point(full.contender, middle := (low + high) // 2, full.site))
        low, high = (low, middle) if matches(figures(points[-1]), net) else (middle, high)
    return sorted(points, key=lambda point: point.steps or 0)


def _time(points: list[_Point], many: Batch) -> None:
    """Solvers take turns, so that a busy spell of the machine slows all of them alike.

    Quick ones get a larger batch, and none a smaller one. Slow ones sit out some rounds.
    """
    for number in progress_bar(range(_ROUNDS), desc="Timing"):
        for point in points:
            sites = count(point.site)
            if number == 0 and point.seconds > _CALL_S:
                point.times_us.append(1e6 * point.seconds / sites)
            elif number * point.seconds < 15 * _CALL_S:
                batch = take(many, slice(max(sites, int(sites * _CALL_S / point.seconds))))
                point.times_us.append(
                    1e6 * timed(partial(point.run, batch), 0.05)[1] / count(batch)
                )


def _time_alone(contenders: Sequence[Contender], site: Batch) -> dict[str, float]:
    times_us: dict[str, list[float]] = {one.label: [] for one in contenders}
    for row in range(min(count(site), _SINGLE_SITES)):
        single = take(site, slice(row, row + 1))
        for one in (one for one in contenders if row < 3 or sum(times_us[one.label]) < 1e6):
            call = one.alone(single) if one.alone else partial(one.run, single)
            times_us[one.label].append(1e6 * timed(call, 0.01)[1])
    return {label: median(times) for label, times in times_us.items()}


def describe(frame: pd.DataFrame, sites: int) -> str:
    """One scenario as text: each solver at full effort, the one that matches, and the headline."""
    verdict = headline(frame)
    rows = frame[frame["steps"].isna() | (frame["solver"] == verdict.solver)]
    cells = {
        title: rows[key].map(partial(shown, style=style))
        for key, (title, style) in _COLUMNS.items()
        if key in rows
    }
    table = pd.DataFrame(cells).set_axis(list(rows["solver"])).to_string()
    scenario, gap_to = frame["scenario"].iloc[0], frame["gap_to"].iloc[0]
    heading = f"{scenario}: {sites:,} fresh sites, gaps to the {gap_to}, one thread"
    return f"{heading}\n{table}\n{verdict}\n"
