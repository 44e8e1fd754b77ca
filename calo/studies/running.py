"""The call that runs a study."""

import logging
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any

from calo.api.solver import LearnedSolver
from calo.core.errors import CaloError
from calo.core.problem import Problem
from calo.core.progress import Capped, Pulse, progress_bar
from calo.core.state import own_state
from calo.files.paths import PathLike, as_path
from calo.files.sites.reader import SitesLike
from calo.files.writers import write_table
from calo.hidden.reduction import as_declared
from calo.studies.folder import TABLE, Folder
from calo.studies.measuring import Outcome
from calo.studies.points import STEPS, Cell, Plan, Point, points_of, shown
from calo.studies.result import Study
from calo.studies.scheme import labelled
from calo.studies.summary import Outline
from calo.studies.workers import check_workers, outcomes

log = logging.getLogger(__name__)


@own_state()
def study(
    problem: Problem | str | LearnedSolver | Callable[..., Problem | LearnedSolver],
    vary: Mapping[str, Iterable] | None,
    schemes: Mapping[str, Any] | Sequence[Any],
    sites: int | SitesLike = 200,
    seed: int = 0,
    folder: PathLike | None = None,
    workers: int | Executor = 1,
    *,
    scenario: str | None = None,
) -> Study:
    """A paper's experiment: each scheme's objective at each point, on the same sites.

    Args:
        problem: a problem or its name; a trained solver; or a function that returns either.
        vary: the values of a parameter, a size, an argument of that function, or `steps`, the
            most iterations. Several names give every combination.
        schemes: by label, a `Scheme`, or anything that it takes as its solver.
        sites: how many to draw at each point, or a site table.
        seed: of the sites, and of the rule "random".
        folder: keeps each finished point. A later call solves only what is new or changed.
        workers: how many processes solve side by side, which needs the `joblib` extra; or an
            executor, such as submitit's. The numbers are the same with any.
        scenario: the one to draw the sites from. By default, the one to train on.

    Returns:
        The study, with its `table`, its `sites` and its `plot`.

    Examples:
        >>> problem = calo.Problem(
        ...     "water_filling",
        ...     [calo.Parameter("gain", calo.Exponential(), shape=4), calo.Parameter("power_w")],
        ...     [calo.Budget("p", 4, total="power_w")],
        ...     lambda site, x: torch.log2(1 + site["gain"] * x["p"]).sum(-1),
        ... )
        >>> schemes = {"Optimal": "search", "Equal": calo.Scheme(fixed={"p": "equal"})}
        >>> study = calo.study(problem, {"power_w": [1, 10]}, schemes, sites=50)
        >>> study.table[["power_w", "scheme", "mean"]].round(1)
           power_w   scheme  mean
        0        1  Optimal   1.8
        1        1    Equal   1.3
        2       10  Optimal   6.7
        3       10    Equal   6.3
    """
    points, labels = points_of(vary), labelled(schemes)
    check_workers(workers)

    cells = Plan(problem, sites, scenario, seed).cells(points, labels)
    outline, distinct = _outline(points, list(labels), cells), list(dict.fromkeys(cells))
    if folder is None:
        found = dict(_solved(distinct, workers))
        return _reported(Study(outline, [found[cell] for cell in cells]))

    kept = Folder(as_path(folder), distinct)
    found = {cell: own for cell in distinct if (own := kept.finished(cell))}

    def written() -> Study:
        result = Study(outline, [found.get(cell) for cell in cells])
        kept.write_index(outline.as_document(), cells)
        write_table(result.table, kept.path / TABLE)
        return result

    if len(found) < len(distinct):
        written()  # No table of another study may stand beside the new points.
    try:
        for cell, outcome in _solved([cell for cell in distinct if cell not in found], workers):
            kept.keep(cell, outcome)
            found[cell] = outcome
    finally:
        result = written()
    return _reported(result)


def _outline(points: list[Point], labels: list[str], cells: list[Cell]) -> Outline:
    problem = as_declared(cells[0].subject.problem)
    steps = STEPS in points[0] and not any(STEPS in cell.values for cell in cells)
    if steps and len(set(cells)) == len(labels) < len(cells):
        raise CaloError("The study varies steps, but no scheme iterates. Use the solver search.")
    return Outline(
        name=problem.name,
        objective=problem.objective_name,
        maximize=problem.maximize,
        units={p.name: p.unit for p in problem.parameters if p.unit and p.name in points[0]},
        points=[{name: shown(value) for name, value in point.items()} for point in points],
        schemes=labels,
    )


def _solved(cells: list[Cell], workers: Any) -> Iterable[tuple[Cell, Outcome]]:
    """The outcomes as they finish, with a progress bar, or in a log a line every half minute."""
    sites = sum(len(numbers) for _, numbers in cells[0].drawn) if cells else 0
    with (
        progress_bar(desc="Study", total=sites * len(cells), unit="site", delay=1) as bar,
        Pulse(partial(print, file=sys.stderr, flush=True)) as pulse,
        closing(outcomes(cells, workers, progress := Capped(bar.update, sites))) as finished,
    ):
        pulse.text = f"Study: 0 of {len(cells)} rows are solved."
        for number, one in enumerate(finished, 1):
            progress(sites)
            progress.left, pulse.text = sites, f"Study: {number} of {len(cells)} rows are solved."
            yield one


def _reported(result: Study) -> Study:
    short = result.table[result.table["feasible_fraction"] < 1]
    if len(short):
        log.warning(
            "Some sites have no feasible answer from %s. The means cover the others: see the "
            "column feasible_fraction.",
            ", ".join(map(repr, dict.fromkeys(short["scheme"]))),
        )
    return result
