"""The objective as one parameter or size varies: at the default site, or else on average."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from calo.core.batch import Batch
from calo.core.problem import Problem, named_scenario, scenarios_to_test
from calo.core.ranking import sign
from calo.core.scenario import stream
from calo.evaluation.table import BEST_KNOWN, Table
from calo.files.sites.reader import read_sites
from calo.hidden.reduction import as_reported
from calo.networks.policy import Policy
from calo.problems import extra
from calo.solvers.dispatch import fallback, reference_solver

_MOST_SITES = 200


def sensitivity(policy: Policy, sites: int) -> dict[str, dict[str, Any]]:
    """Each varied parameter's values, with the network's, reference's and best objective."""
    problem = policy.problem
    curve = (
        _at_default_site
        if problem.default_site
        else partial(_on_average, sites=min(sites, _MOST_SITES))
    )
    return {name: curve(policy, name, list(values)) for name, values in problem.sensitivity.items()}


def _scores(policy: Policy, site: Batch, strongest: str) -> tuple[dict[str, Tensor], str]:
    """The scores of the network, the reference and the best; -inf where none counts."""
    table, reference = Table(policy.problem, [site], policy), reference_solver(policy.problem)
    for name in {"net", reference, strongest}:
        table.run(name)
    best, gap_to = table.best()
    rows = {"net": table["net"], "reference": table[reference]}
    return {k: one.score.where(one.counts, -math.inf) for k, one in rows.items()} | {
        "best": best
    }, gap_to


def _objectives(problem: Problem, scores: Tensor) -> list[float | None]:
    return [sign(problem) * one if one > -math.inf else None for one in scores.tolist()]


def _at_default_site(policy: Policy, name: str, values: list[float]) -> dict[str, Any]:
    problem = as_reported(policy.problem)
    site = read_sites(problem, {**problem.default_site, name: values}).site
    scores, gap_to = _scores(policy, site, fallback(problem))
    curves = {key: _objectives(problem, found) for key, found in scores.items()}
    return {"values": site[name].tolist(), "gap_to": gap_to, **curves}


def _on_average(policy: Policy, name: str, values: list[float], sites: int) -> dict[str, Any]:
    """A curve of means over the first test scenario's sites that network and reference solve."""
    problem, points, others = as_reported(policy.problem), [], []
    scenario = scenarios_to_test(problem)[0]
    for value in values:
        site = named_scenario(problem, scenario, {name: value}).draw(sites, stream(0, "curves"))
        scores = _scores(policy, site, "auto")[0]
        both = torch.stack(list(scores.values())).isfinite().all(0)
        points.append({k: found[both].mean().nan_to_num(-math.inf) for k, found in scores.items()})
        found = {
            label: sign(problem) * Table(problem, [site]).run(label, run).score
            for label, run in problem.baselines.items()
        }
        found |= {label: run(site) for label, run in extra(problem.name, "YARDSTICKS", {}).items()}
        others.append({label: one.mean().item() for label, one in found.items()})
    return {
        "values": values,
        "gap_to": BEST_KNOWN,
        "over": f"{sites} sites of {scenario}",
        "baselines": {label: [one[label] for one in others] for label in others[0]},
        **{k: _objectives(problem, torch.stack([one[k] for one in points])) for k in points[0]},
    }
