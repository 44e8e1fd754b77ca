"""SciPy's SLSQP with exact gradients, site by site: a classical yardstick for any problem."""

import math
import warnings
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from calo.constraints.anchor import anchored
from calo.constraints.polytope import polytope
from calo.constraints.restoration import restore
from calo.constraints.subproblem import Subproblem
from calo.core.batch import Batch, concat, count, repeat, take
from calo.core.deadline import CUT_SHORT, is_overdue, share_of_time, time_limit
from calo.core.errors import CaloError
from calo.core.gradients import gradients, jacobian
from calo.core.loops import select
from calo.core.margins import VAST
from calo.core.problem import Problem, margins_at, space_at
from calo.core.ranking import score
from calo.core.solution import Solution
from calo.core.space import Space
from calo.core.variable import Variable
from calo.numerics.slsqp import Constraints, minimise_counting
from calo.solvers.convergence import outside_notes
from calo.solvers.spread import spread_and_mean

# Objectives may divide by a part, so SLSQP stays this share of the room away from the bounds.
_CLEARANCE = 1e-12
_TOLERANCE = 1e-10  # Of the site's scale.
# Equalities are tested for dependence a little off the start, which may be a special point.
_ASIDE, _DEPENDENT = 1e-3, 1e-10


def obstacle(problem: Problem) -> str:
    """Why SLSQP cannot solve the problem, if so."""
    names = [variable.name for variable in problem.variables if variable.complex]
    if names:
        return f"slsqp takes real variables only, and {', '.join(names)} is complex."
    if all(variable.discrete for variable in problem.variables):
        return "slsqp needs a continuous variable."
    for variable in problem.variables:
        if type(variable).hull is Variable.hull:
            return f"slsqp needs the `hull` of {variable.name!r}."
    return ""


@torch.no_grad()
def slsqp(
    problem: Problem,
    site: Batch,
    keep: Batch | None = None,
    steps: int = 200,
    start: Batch | None = None,
) -> Solution:
    """SLSQP's answer from one start. Discrete variables are rounded, and the rest solved again."""
    if reason := obstacle(problem):
        raise CaloError(f"{reason} Use the solver search.")
    space, (spread, _) = space_at(problem, site), spread_and_mean(problem, site)
    margins = margins_at(problem, site, space) if problem.constraints else None
    rows = Subproblem(problem, site, keep or {}, margins)
    middle = torch.zeros(count(site), space.width, dtype=torch.float64)
    values = (start or space.decode(middle, relaxed=True)) | rows.fixed
    cut_short, ran_out = torch.zeros(2, count(site), dtype=torch.bool)
    if any(variable.discrete for variable in rows.space.variables):
        with share_of_time(1 / 2):
            values = space.repaired(_each_site(rows, spread, values, steps, cut_short, ran_out))
        discrete = {v.name: values[v.name] for v in problem.variables if v.discrete}
        rows = Subproblem(problem, site, rows.fixed | discrete, margins)
    if rows.space.variables:
        values = space.repaired(_each_site(rows, spread, values, steps, cut_short, ran_out))
    values = _restored(rows, values) if margins else values
    notes = outside_notes(problem, site, keep or {}, problem.feasible(site, values), ~ran_out)
    return Solution(values, notes={CUT_SHORT: cut_short} | notes)


@time_limit(None)
def _restored(rows: Subproblem, values: Batch) -> Batch:
    """SLSQP meets constraints only to its own tolerance."""
    assert rows.margins is not None
    broken = ~rows.problem.feasible(rows.site, values)
    if rows.space.variables:
        mended = restore(rows, rows.space.join(rows.space.encode(values)))[1].values
        values = select(broken, mended, values)
    return anchored(rows.problem, rows.margins, rows.margins.check(values), rows.fixed).values


def _each_site(
    rows: Subproblem, spread: Tensor, values: Batch, steps: int, cut_short: Tensor, ran_out: Tensor
) -> Batch:
    """The answers. It marks the sites whose time ran out in `cut_short`, and steps in `ran_out`."""
    found: list[Batch] = []
    with warnings.catch_warnings(action="ignore"):
        for row in torch.arange(len(spread))[:, None]:
            one = _Site(rows.take(row), take(values, row), spread[row].item())
            with share_of_time(1 / (len(spread) - len(found))):
                found.append(one.solve(steps))
                cut_short[row] |= is_overdue()
                ran_out[row] = one.iterations >= steps
    return concat(found)


class _Site:
    """The free variables of one site as a vector, each scaled by its room where that is finite."""

    def __init__(self, subproblem: Subproblem, start: Batch, scale: float) -> None:
        self.subproblem, self.scale = subproblem, scale
        space: Space = subproblem.space
        self.shapes = space.shapes(-1)
        self.box = box = polytope(space, list(space.variables))
        room = torch.where(box.sums > 0, (box.most - box.low @ box.sums.T).T, math.inf)
        room = torch.cat([room, box.high - box.low]).amin(0)
        self.unit = torch.where(room.isfinite() & (room > 0), room, 1).numpy()
        self.start = torch.cat([start[name].flatten() for name in self.shapes]).numpy() / self.unit
        self.entries = len(subproblem.margins.equal) if subproblem.margins else 0
        self.copies = subproblem.margins and subproblem.margins.repeat(self.entries)
        self.iterations = 0
        self.derivatives = lru_cache(1)(self._derivatives)

    def values(self, points: Tensor) -> Batch:
        widths = [math.prod(shape[1:]) for shape in self.shapes.values()]
        parts = (points * torch.from_numpy(self.unit)).split(widths, -1)
        free = {k: part.reshape(self.shapes[k]) for k, part in zip(self.shapes, parts, strict=True)}
        return repeat(self.subproblem.fixed, len(points)) | free

    @torch.enable_grad()
    def loss(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(x[None], requires_grad=True)
        loss = (
            -score(self.subproblem.problem, self.subproblem.site, self.values(point))[0]
            / self.scale
        )
        gradient = gradients(loss, [point])[0][0]
        return loss.nan_to_num(VAST, VAST, VAST).item(), gradient.numpy()

    def margin(self, x: np.ndarray) -> np.ndarray:
        """The constraints' margins, and then those of the variables' totals."""
        left = (self.box.most[0].numpy() - self.box.sums.numpy() @ (x * self.unit)) / self._totals
        if self.subproblem.margins is None:
            return left
        return np.r_[self.subproblem.margins(self.values(torch.tensor(x[None])))[0].numpy(), left]

    @property
    def _totals(self) -> np.ndarray:
        return (self.box.sums.numpy() * self.unit).max(-1)

    def _derivatives(self, x: bytes) -> np.ndarray:
        left = -self.box.sums.numpy() * self.unit / self._totals[:, None]
        if self.copies is None:
            return left
        point, copies = torch.tensor(np.frombuffer(x))[None], self.copies
        return np.r_[
            jacobian(lambda z: copies(self.values(z)), point, self.entries)[0].numpy(), left
        ]

    def _constraints(self) -> dict[str, Constraints]:
        from scipy.linalg import qr

        equal = (self.box.least == self.box.most)[0].numpy()
        if self.subproblem.margins:
            equal = np.r_[self.subproblem.margins.equal.numpy(), equal]
        chosen = {"zero": np.flatnonzero(equal), "positive": np.flatnonzero(~equal)}
        if equal.any():  # SLSQP fails on equalities that follow from each other.
            nearby = self.start + _ASIDE * np.sin(np.arange(len(self.start)) + 1)
            _, upper, order = qr(self.derivatives(nearby.tobytes())[equal].T, pivoting=True)
            rank = (abs(upper.diagonal()) > _DEPENDENT * abs(upper[0, 0])).sum()
            chosen["zero"] = chosen["zero"][order[:rank]]
        return {
            kind: (partial(self._margin_of, rows), partial(self._slopes_of, rows))
            for kind, rows in chosen.items()
            if len(rows)
        }

    def _margin_of(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.margin(x)[rows]

    def _slopes_of(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.derivatives(x.tobytes())[rows]

    def solve(self, steps: int) -> Batch:
        low, high = (bound[0].numpy() / self.unit for bound in (self.box.low, self.box.high))
        clear = _CLEARANCE * (high > low)
        bounds = low + clear, high - clear
        found, self.iterations = minimise_counting(
            self.loss, self.start, bounds, steps, _TOLERANCE, **self._constraints()
        )
        return self.values(torch.tensor(np.where(np.isfinite(found), found, self.start)[None]))
