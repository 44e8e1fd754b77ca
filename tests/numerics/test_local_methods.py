"""Each local method on a battery of small problems with known optima. A new one adds a row."""

from typing import NamedTuple

import numpy as np
import pytest
import torch

from calo.core.smoothing import soft_extreme
from calo.numerics import slsqp
from calo.numerics.curvature import Full, Limited
from calo.numerics.lagrangian import Evaluation, maximise
from calo.numerics.quasi_newton import Termination, quasi_newton

STARTS = torch.tensor([[-1.2, 1], [0.3, 0.2], [2, -1]], dtype=torch.float64)


class Case(NamedTuple):
    """Maximise the least of `pieces`, with `margins` at least 0, or 0 if they are `equalities`."""

    pieces: object
    optimum: list
    margins: object = None
    equalities: bool = False


BATTERY = {
    "bowl": Case(lambda x, y: [-((x - 1) ** 2) - 1e4 * (y + 2) ** 2], [1, -2]),
    "Rosenbrock": Case(lambda x, y: [-100 * (y - x * x) ** 2 - (1 - x) ** 2], [1, 1]),
    "disc": Case(lambda x, y: [3 * x + 4 * y], [0.6, 0.8], lambda x, y: [1 - x * x - y * y, x + 5]),
    "line": Case(lambda x, y: [-x * x - 2 * y * y], [2, 1], lambda x, y: [x + y - 3], True),
    "max-min": Case(lambda x, y: [9 - (x - 1) ** 2 - y * y, 9 - (x + 1) ** 2 - y * y], [0, 0]),
}


class Program:
    precision = 1e-11

    def __init__(self, case):
        self.case, self.kinked = case, len(case.pieces(0, 0)) > 1
        self.equal = case.margins and torch.full((len(case.margins(0, 0)),), case.equalities)

    def take(self, rows):
        return self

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
    box = np.full(2, -9.0), np.full(2, 9.0)
    each = (
        slsqp.minimise(lambda x: (value(x), gradient(x)), one, box, 500, 1e-15, **limits)
        for one in starts.numpy()
    )
    return np.array([*each])


SMOOTH = "bowl", "Rosenbrock"
# Each method, and the problems that it takes.
METHODS = {
    "BFGS": (lambda p, x: quasi_newton(p, x, Full.first(x), rule()).point, SMOOTH),
    "L-BFGS": (lambda p, x: quasi_newton(p, x, Limited.first(x), rule()).point, SMOOTH),
    "augmented Lagrangian": (lambda p, x: maximise(p, x, rule())[0], BATTERY),
    "SLSQP": (by_slsqp, [*SMOOTH, "disc", "line"]),
}


@pytest.mark.parametrize(("method", "name"), [(k, n) for k, v in METHODS.items() for n in v[1]])
def test_a_method_finds_the_known_optimum_from_each_start(method, name):
    found = METHODS[method][0](Program(BATTERY[name]), STARTS)
    np.testing.assert_allclose(found, [BATTERY[name].optimum] * len(STARTS), atol=2e-4)


def test_a_row_stops_at_its_steps_and_gives_up_under_a_floor_out_of_reach():
    program, first = Program(BATTERY["Rosenbrock"]), Full.first(STARTS)
    assert quasi_newton(program, STARTS, first, rule(steps=4)).steps.tolist() == [4] * 3
    assert quasi_newton(program, STARTS, first, rule(floor=1e6)).hopeless.all()


@pytest.mark.parametrize("kind", [Full, Limited])
def test_a_curvature_estimate_meets_the_secant_condition(kind):
    step, fall = STARTS, STARTS * torch.tensor([3.0, 40.0])
    zero, weight = 0 * step, 1 / (step * fall).sum(-1)
    # From a gradient of 2 falls to one of 1, the next direction must be the same step again.
    estimate, before = kind.first(step).updated(zero, zero, 0 * weight, 2 * fall, zero)
    torch.testing.assert_close(estimate.updated(step, fall, weight, fall, before)[1], step)
