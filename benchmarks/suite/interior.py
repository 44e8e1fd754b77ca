"""IPOPT on a CasADi model that was written and scaled by hand: a truth, and a rival."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import casadi
import numpy as np

from benchmarks.suite.case import Array, Arrays, Method

_QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
_FEASIBLE = 1e-7


class Model(NamedTuple):
    """Minimise `cost` over `x` within `box`, with `rows` within `limits`, at the site `p`."""

    x: Any
    p: Any
    cost: Any
    rows: Any
    box: tuple[Any, Any]
    limits: tuple[Any, Any]


@dataclass(frozen=True)
class Interior:
    """IPOPT for one problem. Each function takes one site.

    Args:
        model: gives the model, from the site's shapes.
        given: gives the site as `p`.
        start: gives a start, from a random generator too.
        answer: gives the variables from `x`, mended so that they are feasible.
    """

    model: Callable[..., Model]
    given: Callable[[Arrays], Array]
    start: Callable[[Arrays, np.random.Generator], Array]
    answer: Callable[[Arrays, Array], Arrays]

    @cache  # noqa: B019
    def _solver(self, shapes: tuple, steps: int) -> tuple[Any, dict]:
        model = self.model(**dict(shapes))
        program = {"x": model.x, "p": model.p, "f": model.cost, "g": model.rows}
        options = _QUIET | {"ipopt.max_iter": steps, "ipopt.mu_strategy": "adaptive"}
        bounds = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*model.box, *model.limits), strict=True))
        return casadi.nlpsol("model", "ipopt", program, options), bounds

    def solve(self, sites: Arrays, starts: int = 1, steps: int = 3000) -> Arrays:
        shapes = tuple((name, values.shape[1:]) for name, values in sites.items())
        (solver, bounds), answers = self._solver(shapes, steps), []
        for values in zip(*sites.values(), strict=True):
            site, rng = dict(zip(sites, values, strict=True)), np.random.default_rng(0)
            ends = []
            for _ in range(starts):
                end = solver(x0=self.start(site, rng), p=self.given(site), **bounds)
                rows = end["g"].full().ravel()
                broken = np.maximum(bounds["lbg"] - rows, rows - bounds["ubg"]).max() > _FEASIBLE
                ends.append((broken, float(end["f"]), end["x"].full().ravel()))
            answers.append(self.answer(site, min(ends, key=lambda end: end[:2])[2]))
        return {name: np.array([one[name] for one in answers]) for name in answers[0]}

    def rival(self, *efforts: tuple[int, int]) -> Method:
        """The method whose efforts are numbers of starts, and of steps from each."""
        return Method("IPOPT", lambda site, effort: self.solve(site, *effort), efforts)
