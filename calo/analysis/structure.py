"""How a problem's functions depend on its variables, as their graphs show."""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor

from calo.core.batch import Batch, take
from calo.core.constraint import Constraint, values_of
from calo.core.kinks import Blurred
from calo.core.problem import Problem, space_at
from calo.core.ranking import score
from calo.core.state import seeded_logits
from calo.graph.analysis import Dependence, dependence
from calo.graph.nodes import Untraceable
from calo.graph.trace import trace

log = logging.getLogger(__name__)
_SITES = 2  # To trace, since a function may squeeze away an axis of length 1.


class Structure(NamedTuple):
    objective: Dependence
    constraints: dict[Constraint, Dependence]

    @property
    def kinked(self) -> bool:
        """Whether any function takes a min or max, which `Blurred` can round off."""
        return any(one.kinked for one in (self.objective, *self.constraints.values()))

    @property
    def traced(self) -> bool:
        return all(one.traced for one in (self.objective, *self.constraints.values()))

    @property
    def entries(self) -> int:
        """How many numbers the functions compute for one allocation."""
        return sum(one.entries for one in (self.objective, *self.constraints.values())) // _SITES


_known: WeakKeyDictionary[Problem, dict[tuple, Structure]] = WeakKeyDictionary()
_told: WeakSet[Problem] = WeakSet()
_told_of: set[str] = set()


def structure(problem: Problem, site: Batch) -> Structure:
    """At sites of these sizes."""
    shapes, known = tuple(v.shape[1:] for v in site.values()), _known.setdefault(problem, {})
    if shapes not in known:
        site = take(site, torch.zeros(_SITES, dtype=torch.int64))
        space = space_at(problem, site)
        read = partial(_read, problem, site, space.decode(seeded_logits(_SITES, space.width), True))
        known[shapes] = Structure(
            read("objective", partial(score, problem)),
            {c: read(f"constraint {c.name!r}", partial(values_of, c)) for c in problem.constraints},
        )
    return known[shapes]


def _read(
    problem: Problem,
    site: Batch,
    allocation: Batch,
    what: str,
    function: Callable[[Batch, Batch], Tensor],
) -> Dependence:
    inputs = {f"site {k}": v for k, v in site.items()} | {
        f"x {k}": v for k, v in allocation.items()
    }

    def on_inputs(given: Batch) -> list[Tensor]:
        return [
            function(
                {k: given[f"site {k}"] for k in site}, {k: given[f"x {k}"] for k in allocation}
            )
        ]

    try:
        found = trace(on_inputs, inputs, keep_stops=True)
    except Untraceable as error:
        # A changed copy of a problem has the same lines to blame.
        if problem not in _told and (text := f"{problem.name} {what} {error}") not in _told_of:
            _told_of.add(text)
            log.warning(
                "The %s cannot be traced: %s. It trains and solves, but cannot be exported%s.",
                what,
                error,
                "" if what == "objective" else ", nor help to prove a site infeasible",
            )
        _told.add(problem)
        with torch.enable_grad(), Blurred(0.1) as blurred:
            function(site, {k: value.detach().requires_grad_() for k, value in allocation.items()})
        kinked = bool(blurred.exponents)
        return Dependence(
            frozenset(allocation), linear=False, kinked=kinked, steps=False, traced=False
        )
    return dependence(found.outputs[0], {found.inputs[f"x {k}"]: k for k in allocation})
