"""Each local method on a battery of small problems with known optima. A new one adds a row."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from calo.numerics.curvature import Full, Limited
from calo.numerics.lagrangian import maximise
from calo.numerics.optimality import linear_gain
from calo.numerics.program import Evaluation
from calo.numerics.quasi_newton import quasi_newton
from calo.numerics.termination import Goal, Termination

from calo.core.smoothing import soft_extreme
from calo.numerics import slsqp

STARTS = torch.tensor([[-1.2, 1], [0.3, 0.2], [2, -1]], dtype=torch.float64)


class Case(NamedTuple):
    """Maximise the least of `pieces`, with `margins` at least 0, or 0 if they are `equalities`."""

    pieces: object
    optimum: list
    margins: object = None
    equalities: bool = False
    box: tuple = ()


BATTERY = {
    "bowl": Case(lambda x, y: [-((x - 1) ** 2) - 1e4 * (y + 2) ** 2], [1, -2]),
    "Rosenbrock": Case(lambda x, y: [-100 * (y - x * x) ** 2 - (1 - x) ** 2], [1, 1]),
    "corner": Case(lambda x, y: [x - 2 * y], [2, -1], box=([-2, -1], [2, 1])),
    "edge": Case(lambda x, y: [-((x - y) ** 2) - (y - 3) ** 2], [1, 1], box=([-2, -1], [2, 1])),
    "disc": Case(lambda x, y: [3 * x + 4 * y], [0.6, 0.8], lambda x, y: [1 - x * x - y * y, x + 5]),
    "line": Case(lambda x, y: [-x * x - 2 * y * y], [2, 1], lambda x, y: [x + y - 3], True),
    "max-min": Case(lambda x, y: [9 - (x - 1) ** 2 - y * y, 9 - (x + 1) ** 2 - y * y], [0, 0]),
}


class Program:
    precision, widths, roots = 1e-11, [2], [False]

    def __init__(self, case, rows=3):
        self.rows = rows
        self.case, self.kinked = case, len(case.pieces(0, 0)) > 1
        self.equal = case.margins and torch.full((len(case.margins(0, 0)),), case.equalities)

    def take(self, rows):
        return Program(self.case, len(rows))

    def bounds(self):
        return tuple(torch.tensor(end).double().expand(self.rows, 2) for end in self.case.box)

    def retracted(self, point):
        return point

    def evaluate(self, point, smoothing=None):
        pieces, margins = torch.stack(self.case.pieces(*point.T), -1), self.case.margins
        score, smoothing = pieces.amin(-1), smoothing and smoothing._replace(exponents={})
        if smoothing and self.kinked:
            score = soft_extreme(pieces, -1, smoothing, 0)[:, 0]
        margin = margins and torch.stack(margins(*point.T), -1)
        return Evaluation(score, margin, smoothing.exponents if smoothing else {})

    @torch.enable_grad()
    def value_and_gradient(self, point):
        value = self.evaluate(point := point.detach().requires_grad_()).score
        return value.detach(), torch.autograd.grad(value.sum(), point)[0]


def rule(steps=3000, floor=-torch.inf):
    return Termination(*(torch.full_like(STARTS[:, 0], v) for v in (steps, 1e-13, floor, 1, 0)))


def by_slsqp(program, starts):
    def pair(function):
        def jacobian(x):
            return torch.autograd.functional.jacobian(function, torch.tensor(x)).numpy()

        return lambda x: function(torch.tensor(x)).numpy(), jacobian

    value, gradient = pair(lambda x: -program.evaluate(x[None]).score[0] / 100)
    kind, case = "zero" if program.case.equalities else "positive", program.case
    limits = {kind: pair(lambda x: program.evaluate(x[None]).margin[0])} if case.margins else {}
    box = tuple(np.array(end, float) for end in case.box or ([-9, -9], [9, 9]))
    each = (
        slsqp.minimise(lambda x: (value(x), gradient(x)), one, box, 500, 1e-15, **limits)
        for one in starts.numpy()
    )
    return np.array([*each])


def by_multipliers(program, starts, steps=3000):
    stop = rule(steps)
    return maximise(program, starts, stop, Goal(stop.floor, stop.tolerance / 2), stop.scale > 0)


def by_curvature(kind):
    return lambda p, x: quasi_newton(p, x, p.bounds(), kind.first(x), rule()).point


SMOOTH = "bowl", "Rosenbrock", "corner", "edge"
# Each method, and the problems that it takes.
METHODS = {
    "BFGS": (by_curvature(Full), SMOOTH),
    "L-BFGS": (by_curvature(Limited), SMOOTH),
    "augmented Lagrangian": (lambda p, x: by_multipliers(p, x).point, BATTERY),
    "SLSQP": (by_slsqp, [*SMOOTH, "disc", "line"]),
}


@pytest.mark.parametrize(("method", "name"), [(k, n) for k, v in METHODS.items() for n in v[1]])
def test_a_method_finds_the_known_optimum_from_each_start(method, name):
    found = METHODS[method][0](Program(BATTERY[name]), STARTS)
    np.testing.assert_allclose(found, [BATTERY[name].optimum] * len(STARTS), atol=2e-4)


def test_a_row_stops_at_its_steps_and_gives_up_under_a_floor_out_of_reach():
    program, first = Program(BATTERY["Rosenbrock"]), Full.first(STARTS)
    assert quasi_newton(program, STARTS, (), first, rule(steps=4)).steps.tolist() == [4] * 3
    assert quasi_newton(program, STARTS, (), first, rule(floor=1e6)).hopeless.all()


@pytest.mark.parametrize("kind", [Full, Limited])
def test_a_curvature_estimate_meets_the_secant_condition(kind):
    step, fall = STARTS, STARTS * torch.tensor([3.0, 40.0])
    estimate = kind.first(step).updated(step, fall, 1 / (step * fall).sum(-1))
    torch.testing.assert_close(estimate.times(fall), step)


@pytest.mark.parametrize("name", ["bowl", "edge", "disc", "max-min"])
def test_the_test_of_optimality_fails_an_early_point_and_passes_the_last(name):
    program = Program(BATTERY[name])
    for steps, passes in (0, False), (3000, True):
        found = by_multipliers(program, STARTS / 3, steps)
        assert (program.evaluate(found.point).score >= found.enough).tolist() == [passes] * 3


def test_the_linear_gain_counts_only_what_the_box_and_the_radius_allow():
    point, gradient = torch.tensor([[0.0, 0.5, 1, 0.9]]), torch.tensor([[-3.0, 2, 5, -1]])
    box, radius = (torch.zeros(1, 4), torch.ones(1, 4)), torch.full((1, 4), 0.6)
    assert linear_gain(point, gradient, radius, box).item() == pytest.approx(2 * 0.5 + 0.6)
    assert linear_gain(point, gradient, radius, ()).item() == pytest.approx(11 * 0.6)
