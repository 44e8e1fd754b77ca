"""A trained policy on a test scenario: its table of sites, and its figures."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from calo.core.batch import Batch, count
from calo.core.errors import CaloError
from calo.core.problem import sizes_at
from calo.core.ranking import sign
from calo.core.solution import Solution
from calo.evaluation.metrics import Outcome, best_score, timed
from calo.evaluation.statistics import paired_statistics
from calo.files.results import result_columns, site_columns
from calo.learning.labels import solved
from calo.networks.policy import Policy
from calo.solvers.dispatch import allocate, fallback, reference_solver
from calo.solvers.notes import range_notes
from calo.solvers.results import result_arrays


def assess(policy: Policy, site: Batch, cache: Path | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    problem = policy.problem
    ours, seconds = timed(partial(allocate, problem, "net", site, policy))
    ours.notes |= range_notes(policy, site)
    known = {
        name: solved(problem, name, site, cache)
        for name in {reference_solver(problem), fallback(problem)}
    }
    baselines = {label: allocate(problem, run, site) for label, run in problem.baselines.items()}
    best, gap_to = best_score(problem, site, [ours, *known.values(), *baselines.values()])
    value, reference = (
        Outcome.of(problem, [site], [one]) for one in (ours, known[reference_solver(problem)])
    )
    if len(value.paired(reference)[0]) == 0:
        raise CaloError(
            "The network and the reference have no test site at which both are feasible, so they "
            "cannot be compared. The model is saved. Check the constraints, or add test sites."
        )

    def gain_over(other: Solution) -> float | None:
        first, second = value.paired(Outcome.of(problem, [site], [other]))
        return float((first - second).mean()) if len(first) else None

    statistics = paired_statistics(*value.paired(reference))
    metrics: dict[str, Any] = {"sites": count(site), **value.figures(problem, best)}
    gains = {label: gain_over(other) for label, other in baselines.items()}
    metrics |= {
        "mean_gain": statistics.pop("mean_gain"),
        "gain_over": {label: gain for label, gain in gains.items() if gain is not None},
        "gap_to": gap_to,
        "reference_mean_gap": reference.figures(problem, best)["mean_gap"],
        "us_per_site": 1e6 * seconds / count(site),
        "statistics": statistics,
    }
    # Also under the objective's own word, such as mean_rate, unless that is another figure's.
    word = problem.objective_name.partition("_")[0]
    metrics.setdefault(f"mean_{word}", metrics["mean_objective"])
    columns = site_columns(problem, site) | result_columns(
        problem, result_arrays(problem, site, ours), sizes_at(problem, site)
    )
    theirs = reference.score.where(reference.counts, torch.nan)
    for name, values in ((reference_solver(problem), theirs), ("best", best)):
        values = values.where(values.isfinite(), torch.nan)  # An empty cell: no feasible answer.
        columns[f"{name}_{problem.objective_name}"] = sign(problem) * values.numpy()
    return pd.DataFrame(columns), metrics
