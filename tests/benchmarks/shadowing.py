"""The solvers of double_ris_outage on one batch, so that slow ones get no smaller one."""

from functools import partial

import torch

import calo
from calo.evaluation.metrics import timed
from calo.solvers.dispatch import allocate
from calo.solvers.search import search

torch.set_num_threads(1)
problem = calo.get_problem("double_ris_outage")
site, policy = problem.sample(500, "urban"), calo.load(problem.model)._policy
solvers = {name: name for name in ("net", "auto", "search")} | dict(problem.baselines)
solvers["search, one start of 15 steps"] = partial(search, problem, steps=15, rounds=(1,))
for label, solver in solvers.items():
    found, seconds = timed(partial(allocate, problem, solver, site, policy), 1)
    rates = problem.evaluate(site, found.allocation)
    print(f"{label:30} {rates.mean():.4f} {1e6 * seconds / len(rates):8,.0f} µs a site")
