"""The solvers that `calo bench` sets side by side."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from calo.api.solver import LearnedSolver, resolve
from calo.core.batch import Batch, concat, count, slices, take
from calo.core.conf import read_conf
from calo.core.errors import CaloError
from calo.core.problem import Problem
from calo.core.sizes import Sizes
from calo.core.solution import Solution
from calo.evaluation.bench import Contender
from calo.export.building import compile_method
from calo.export.flat import flat_sites, output_layout
from calo.export.method import Method
from calo.export.onnx import allocation_in, as_feed, open_session, to_onnx
from calo.hidden.reduction import as_declared, as_reported
from calo.networks.policy import Policy
from calo.solvers.dispatch import allocate, classical_solver, takes
from calo.solvers.slsqp import obstacle

log = logging.getLogger(__name__)


def in_python(problem: Problem, policy: Policy, plan: dict[str, Any]) -> list[Contender]:
    """The contenders that run in Python, by a `plan` from conf/bench."""
    found = [_learned(name, name, policy) for name in ("net", "auto")]
    for name, options in plan["train"].items():
        from calo.api.fit import fit  # It imports Lightning.

        rival = resolve(problem, fit(as_declared(problem), **read_conf(f"model/{name}") | options))[
            1
        ]
        assert rival is not None
        found.append(_learned(name, "net", rival))
    names = [*problem.solvers, *["search"] * plan["search"]]
    names += ["slsqp"] * (plan["slsqp"] and not obstacle(problem))
    solvers = {name: classical_solver(problem, name) for name in names}
    for label, (name, options) in plan["variants"].items():
        solvers[label] = partial(classical_solver(problem, name), **options)
    solvers |= problem.baselines if plan["baselines"] else {}
    return found + [
        Contender(label, partial(allocate, problem, run), True, takes(run, "steps"), _bare(run))
        for label, run in solvers.items()
    ]


def _bare(run: Callable[[Batch], object]) -> Callable[[Batch], Callable[[], object]]:
    return lambda site: partial(run, site)


def _learned(label: str, solver: str, policy: Policy) -> Contender:
    """A learned contender. One site of its own goes through `solve_arrays`, with all checks."""

    def alone(site: Batch) -> Callable[[], object]:
        values = {name: tensor[0].numpy() for name, tensor in site.items()}
        return partial(LearnedSolver(policy).solve_arrays, values, solver=solver)

    run = partial(allocate, policy.problem, solver, policy=policy)
    return Contender(label, run, iterative=solver == "auto", alone=alone)


def through_onnx(policy: Policy) -> list[Contender]:
    try:
        session = open_session(to_onnx(policy))
    except CaloError as error:
        log.warning("leaving out ONNX. %s", error)
        return []

    def run(site: Batch) -> Solution:
        parts = (take(site, rows) for rows in slices(count(site), 512))
        found = [allocation_in(session.run(None, as_feed(p)), policy.problem, p) for p in parts]
        return Solution(concat(found))

    return [Contender("net, ONNX", run, alone=lambda one: partial(session.run, None, as_feed(one)))]


def through_c(policy: Policy, sizes: Sizes) -> list[Contender]:
    """C solves one site after another, so its batched time is also that of one site from C."""
    try:
        compiled = compile_method(Method.learned(policy), sizes)
    except CaloError as error:
        log.warning("leaving out C. %s", error)
        return []
    problem = as_reported(policy.problem)
    layout = output_layout(problem, sizes)

    def run(site: Batch) -> Solution:
        found = layout.split(torch.from_numpy(compiled(flat_sites(site).numpy())))
        return Solution({v.name: found[v.name] for v in problem.variables})

    return [
        Contender("net, C", run, alone=lambda one: partial(compiled, flat_sites(one)[0].numpy()))
    ]
