"""The objective as one parameter moves away from the problem's default site."""

import math
from typing import Any

from calo.core.ranking import sign
from calo.evaluation.metrics import Outcome, best_score
from calo.files.sites import read_sites
from calo.networks.policy import Policy
from calo.solvers.dispatch import allocate, fallback, reference_solver


def sensitivity(policy: Policy) -> dict[str, dict[str, Any]]:
    """For each varied parameter: its values, and the network's, reference's and best objective."""
    problem, curves = policy.problem, {}
    for name, values in problem.sensitivity.items():
        site = read_sites(problem, {**problem.default_site, name: list(values)}).site
        solvers = {"net", reference_solver(problem), fallback(problem)}
        solved = {solver: allocate(problem, solver, site, policy) for solver in solvers}
        best, gap_to = best_score(problem, site, solved.values())
        net, reference = (
            Outcome.of(problem, [site], [solved[key]]) for key in ("net", reference_solver(problem))
        )
        scores = {
            "net": net.score.where(net.counts, -math.inf),
            "reference": reference.score.where(reference.counts, -math.inf),
            "best": best,
        }
        curves[name] = {"values": site[name].tolist(), "gap_to": gap_to} | {
            key: [sign(problem) * one if one > -math.inf else None for one in found.tolist()]
            for key, found in scores.items()
        }
    return curves
