"""A trained policy on a test scenario: its table of sites, and its figures."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from calo.core.batch import Batch, count
from calo.core.problem import sizes_at
from calo.core.ranking import sign
from calo.evaluation.metrics import best_score, quality, score, timed
from calo.evaluation.statistics import paired_statistics
from calo.files.results import result_arrays, result_columns, site_columns
from calo.learning.labels import solved
from calo.networks.policy import Policy
from calo.solvers.auto import range_notes
from calo.solvers.dispatch import allocate, fallback, reference_solver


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
        score(problem, site, ours),
        score(problem, site, known[reference_solver(problem)]),
    )

    statistics = paired_statistics(value.numpy(), reference.numpy())
    metrics: dict[str, Any] = {"sites": count(site), **quality(problem, site, ours, best)}
    metrics |= {
        "mean_gain": statistics.pop("mean_gain"),
        "gain_over": {
            label: (value - score(problem, site, other)).mean().item()
            for label, other in baselines.items()
        },
        "gap_to": gap_to,
        "reference_mean_gap": (best - reference).mean().item(),
        "us_per_site": 1e6 * seconds / count(site),
        "statistics": statistics,
    }
    # Also under the objective's own word, such as mean_rate, unless that is another figure's.
    word = problem.objective_name.partition("_")[0]
    metrics.setdefault(f"mean_{word}", metrics["mean_objective"])
    columns = site_columns(problem, site) | result_columns(
        problem, result_arrays(problem, site, ours), sizes_at(problem, site)
    )
    for name, values in ((reference_solver(problem), reference), ("best", best)):
        columns[f"{name}_{problem.objective_name}"] = sign(problem) * values.numpy()
    return pd.DataFrame(columns), metrics
