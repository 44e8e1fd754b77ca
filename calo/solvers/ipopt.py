"""IPOPT with exact, sparse derivatives, site by site: the classical yardstick of the field."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from calo.analysis.key import probe_name
from calo.constraints.anchor import anchored
from calo.constraints.subproblem import Subproblem
from calo.core.analysis import analysis_of
from calo.core.batch import Batch, count
from calo.core.chart import Need
from calo.core.errors import CaloError, import_extra
from calo.core.loops import select
from calo.core.problem import Problem, space_at
from calo.core.ranking import is_solved, score
from calo.core.smoothing import Smoothing
from calo.core.solution import Solution
from calo.graph.c.machine import joined, shapes, split
from calo.graph.nodes import Untraceable
from calo.graph.trace import trace
from calo.numerics.program import Outcome
from calo.numerics.scaling import first_units, scales_at
from calo.numerics.termination import size_of, within
from calo.solvers.convergence import NOT_CONVERGED
from calo.solvers.coordinates import Coordinates
from calo.solvers.local import Local, restored
from calo.solvers.starts import near_the_middle, random_logits

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "calc_lam_p": False,
    "show_eval_warnings": False,
    "ipopt.sb": "yes",
    "ipopt.print_level": 0,
    "ipopt.mu_strategy": "adaptive",
    "ipopt.bound_relax_factor": 0,  # Functions may be undefined beyond a bound.
}
_SHARP = 1e-3  # The smoothing of a min or max while scales are found.
_PROBES = 4  # Points at which a min or max is tested for its epigraph.
# IPOPT's tolerances are absolute. So it runs again, in new scales, if the score has shrunk so much.
_MOST_RUNS, _SHRUNK = 6, 1e-3


@torch.no_grad()
def ipopt(
    problem: Problem,
    site: Batch,
    keep: Batch | None = None,
    steps: int = 3000,
    start: Batch | None = None,
    restarts: int = 1,
) -> Solution:
    """The best of IPOPT's answers, from `start` or near the middle, and then from random starts."""
    import_extra("casadi", "ipopt")
    keep, space = keep or {}, space_at(problem, site)
    if names := [v.name for v in problem.variables if v.discrete and v.name not in keep]:
        raise CaloError(
            f"ipopt takes continuous variables only, and {', '.join(names)} is discrete. Use the "
            "solver search, or keep that fixed."
        )
    if len(keep) == len(problem.variables):
        return Solution(keep)
    local = Local.at(problem, site, keep)
    needs = {name: need | Need.SPARSE for name, need in local.coordinates.needs.items()}
    local = replace(local, coordinates=replace(local.coordinates, needs=needs))
    name = "ipopt", probe_name(problem, site), tuple(keep)
    model = analysis_of(problem).fact(name, lambda: _Model(local))
    first = space.join(space.encode(start)) if start else near_the_middle(space)
    best = None
    for number in range(restarts):
        logits = _random(local, number) if number else space.split(first.expand(count(site), -1))
        found = restored(local, _solved(local, model, local.coordinates.point(logits), steps))
        best = found if best is None else select(found.merit > best.merit, found, best)
    assert best is not None
    values, margins = best.values, local.subproblem.margins
    values = anchored(problem, margins, margins.check(values), keep).values if margins else values
    return Solution(values, notes={NOT_CONVERGED: ~best.converged & is_solved(best.merit)})


def _random(local: Local, number: int) -> Batch:
    """The search's first kind of random start, which is even within the bounds."""
    space = space_at(local.subproblem.problem, local.subproblem.site)
    return space.split(random_logits(torch.full_like(local.scale, 6 * number), space))


def _solved(local: Local, model: "_Model", point: Tensor, steps: int) -> Outcome:
    program, bounds = local.coordinates, local.coordinates.bounds()
    point, unit = within(point, bounds).clone(), first_units(point, bounds)
    going, done, value = local.scale > 0, local.scale < 0, program.evaluate(point).score.double()
    size = size_of(value, local.scale, local.origin)
    sharp, never = Smoothing(_SHARP, {}, {}), local.scale < 0
    for _ in range(_MOST_RUNS):
        scales, _ = scales_at(program, point, unit, size.expand_as, sharp, never)
        unit, given = scales.unit, joined(_given(program, size, scales.slopes)).numpy()
        box = [end / unit for end in bounds or (-torch.inf, torch.inf)]
        for row in going.nonzero()[:, 0].tolist():
            own = (one[row].numpy() for one in (point / unit, unit, *box))
            found, done[row] = model.solve(given[row], steps, *own)
            point[row] = torch.from_numpy(found) * unit[row]
        value = program.evaluate(point).score.double().abs()
        going = going & (value < _SHRUNK * size) & (value > 0)
        if not going.any():
            break
        size = torch.where(going, value, size)
    enough = torch.where(done, -torch.inf, torch.inf).double()
    return Outcome(within(point, bounds), 0 * size, size < 0, enough)


def _given(program: Coordinates, size: Tensor, slopes: Tensor) -> tuple:
    """All that the model takes of each site. Margins are measured by their slopes."""
    rows, limits = program.rows, {}
    if rows.margins is not None:
        bound = rows.margins.bound
        slopes = slopes[:, : bound.shape[1]].expand_as(bound)
        limits = {"bound": bound, "weight": rows.margins.weight, "slopes": slopes}
    return rows.site, rows.fixed, size, limits | _ratios(program)


def _ratios(program: Coordinates) -> Batch:
    return {} if program.ratios is None else {"ratios": program.ratios}


class _Model:
    """The model of one problem at one size. It must not keep the problem."""

    def __init__(self, local: Local) -> None:
        from calo.graph.epigraphs import model_of

        one = local.take(torch.arange(1))
        program, unit = one.coordinates, torch.ones(1, 1, dtype=torch.float64)
        given = _given(program, one.scale, unit)
        points = [program.point(_random(one, 1 + number)) for number in range(_PROBES)]

        def results(inputs: Batch) -> list[Tensor]:
            site, fixed, size, limits = split(inputs["given"], shapes(given))
            own = replace(program, rows=Subproblem(program.rows.problem, site, fixed))
            values, margins = own.relaxed(inputs["point"]), program.rows.margins
            parts = [(score(own.rows.problem, site, values) / size)[:, None]]
            if margins:
                found = replace(margins, site=site).values(values)
                margin = (found - limits["bound"]) * limits["weight"]
                if program.ratios is not None:  # The constant mask keeps linear rows linear.
                    logarithm = torch.where(
                        limits["ratios"], (found / limits["bound"]).log(), margin
                    )
                    margin = torch.where(program.ratios, logarithm, margin)
                parts.append(margin / limits["slopes"])
            return [torch.cat([*parts, *own.own_margins(inputs["point"])], 1).double()]

        self.equal = np.zeros(0, bool) if program.equal is None else program.equal.numpy()
        probes = [(point[0].numpy(), joined(given)[0].numpy()) for point in points]
        try:
            graph = trace(results, {"point": points[0], "given": joined(given)})
            inputs = graph.inputs["point"], graph.inputs["given"]
            self.model = model_of(graph.outputs[0], *inputs, self.equal, probes)
        except Untraceable as error:
            raise CaloError(f"ipopt needs a graph, but {error}. Use the solver search.") from None
        self.solvers: dict[int, Any] = {}

    def _solver(self, steps: int) -> Any:
        import casadi

        if steps not in self.solvers:
            model = self.model
            point, unit = (casadi.SX.sym(name, model.point.numel()) for name in ("z", "unit"))
            rows = casadi.vertcat(model.results, model.slacks)
            rows = casadi.substitute(rows, model.point, point * unit)
            program = {
                "x": casadi.vertcat(point, model.extremes),
                "p": casadi.vertcat(model.given, unit, model.sizes),
                "f": -rows[0],
                "g": rows[1:, 0],
            }
            options = _OPTIONS | {"ipopt.max_iter": steps}
            self.solvers[steps] = casadi.nlpsol("calo", "ipopt", program, options)
        return self.solvers[steps]

    def solve(
        self, given: np.ndarray, steps: int, point: Any, unit: Any, low: Any, high: Any
    ) -> tuple[np.ndarray, bool]:
        """The last point, in multiples of its unit, and whether IPOPT has converged."""
        solver, model = self._solver(steps), self.model
        extremes, sizes = (one.full().ravel() for one in model.first(point * unit, given))
        free, slacks = np.full(len(extremes), np.inf), np.full(model.slacks.numel(), np.inf)
        found = solver(
            x0=np.r_[point, extremes],
            p=np.r_[given, unit, sizes],
            lbx=np.r_[low, -free],
            ubx=np.r_[high, free],
            lbg=0,
            ubg=np.r_[np.where(self.equal, 0, np.inf), slacks],
        )["x"].full()[: len(point), 0]
        return np.where(np.isfinite(found), found, point), solver.stats()["success"]
