"""Which solver is exported as C, and what `search` and `auto` compute there."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch
from calo.core.distributions import Uniform
from calo.core.errors import CaloError, require_choice
from calo.core.loops import only_where, select
from calo.core.parameter import size_names
from calo.core.problem import SHARED_SOLVERS, Problem, named_scenario, space_at
from calo.core.scenario import Ranges
from calo.core.sizes import SeveralSizes, Sizes, each_of
from calo.export.answer import Answer, answer, judged
from calo.export.flat import flat_sites, input_layout, output_layout
from calo.hidden.reduction import as_reported, reduction_of
from calo.networks.policy import Policy
from calo.solvers.auto import improved
from calo.solvers.dispatch import check_effort
from calo.solvers.engine import Engine
from calo.solvers.levels import Effort, search_levels
from calo.solvers.net import net
from calo.solvers.options import most_starts, usual_steps
from calo.solvers.uncertain import first_draws

_MADE_UP = 0.5, 2.0  # The range to check on, for a parameter that has no distribution.


@dataclass(frozen=True)
class Method:
    """A solver to export. Its `ranges` are the trained ones, or else those to check it on."""

    problem: Problem
    ranges: Ranges
    policy: Policy | None
    solver: str
    steps: int | None
    restarts: int | None

    def __post_init__(self) -> None:
        require_choice("solver to export", self.solver, SHARED_SOLVERS)
        check_effort(self.steps, self.restarts)
        if self.solver == "net" and (self.steps, self.restarts) != (None, None):
            raise CaloError("The solver 'net' takes no steps or restarts. Use auto.")

    @classmethod
    def learned(
        cls,
        policy: Policy,
        solver: str = "net",
        steps: int | None = None,
        restarts: int | None = None,
    ) -> "Method":
        network = None if solver == "search" else policy
        return cls(as_reported(policy.problem), policy.ranges, network, solver, steps, restarts)

    @classmethod
    def search(
        cls, problem: Problem, sizes: SeveralSizes | None, steps: int | None, restarts: int | None
    ) -> "Method":
        problem = as_reported(problem)
        names = size_names(problem.parameters)
        least, *_, most = 2 * each_of(sizes)
        given = {name: Uniform(least[name], most[name]) for name in least if name in names}
        try:
            ranges = named_scenario(problem, None, given).ranges()
        except CaloError:
            ranges = {p.name: tuple(np.clip(_MADE_UP, p.low, p.high)) for p in problem.parameters}
            for name in names:  # A span leaves the choice to the user.
                known = problem.sizes.get(name)
                ranges[name] = (known, known) if isinstance(known, int) else (1, 8)
        return cls(problem, ranges, None, "search", steps, restarts)

    @property
    def size_limits(self) -> dict[str, tuple[int, int]]:
        return self.policy.size_limits if self.policy else {}

    def limits(self, site: Batch) -> tuple[int, int]:
        """The most starts, and the most steps from each."""
        problem = self.problem
        if reduction := reduction_of(problem):
            problem, site = reduction.sampled, first_draws(reduction, reduction.prepared(site))
        steps = usual_steps(problem, site) if self.steps is None else self.steps
        return self.restarts or most_starts(self.steps), steps

    def on_flat(self, sizes: Sizes, flat: Tensor, compiled: bool | None = None) -> Tensor:
        """The rows of C's results, each followed by 1 if it is feasible, and 1 if it converged.

        Under constraints, the first of those is the last output. Only an iterative solver has the
        second. The given rows of that, or under hidden parameters, also hold an earlier result.
        They end in 1 if that is one, plus 2 if the answer is not to be scored.
        """
        problem, variables = self.problem, self.problem.variables
        inputs, outputs = input_layout(self.problem, sizes), output_layout(self.problem, sizes)
        site, flags = inputs.split(flat), list[Tensor]()
        if self.policy and self.solver == "net" and not reduction_of(problem):
            found = answer(self.policy, site)
        else:
            earlier = outputs.split(flat[:, inputs.length :])
            start = {variable.name: earlier[variable.name] for variable in variables}
            iterated = self._on_levels if reduction_of(problem) else self._improved
            values, converged = iterated(site, start, flat[:, -1] % 2 == 1, Engine(compiled))
            flags, zero = [converged.double()] * (self.solver != "net"), 0 * flat[:, -1]
            unscored = Answer(values, zero, zero > 0, zero)
            scores = (flat[:, -1] < 2) | (not reduction_of(problem))
            found = only_where(
                scores, lambda own, now: judged(problem, own, now[0]), site, unscored
            )
        values = {variable.name: found.allocation[variable.name] for variable in variables}
        errors = [found.error] * bool(reduction_of(problem))
        last = torch.stack([found.objective, *errors, found.feasible.double(), *flags], -1)
        return torch.cat([flat_sites(values), last], -1) if values else last

    def _improved(
        self, site: Batch, start: Batch, warm: Tensor, engine: Engine
    ) -> tuple[Batch, Tensor]:
        """The answers, and a mask of those that have converged."""
        run, options = partial(engine, self.problem), (site, self.steps, self.restarts, start, warm)
        return improved(self.problem, self.policy, run, *options), engine.records[0].converged

    def _on_levels(
        self, site: Batch, start: Batch, warm: Tensor, engine: Engine
    ) -> tuple[Batch, Tensor]:
        """The same, under hidden parameters."""
        reduction = reduction_of(self.problem)
        assert reduction is not None
        site, starts = reduction.prepared(site), warm.double()
        if not start or self.solver == "net":
            values = net(self.policy, site) if self.policy else {}
            return {name: values[name] for name in start}, warm | True
        start = space_at(self.problem, site).repaired(start)
        if self.policy:
            start = select(warm, start, net(self.policy, site))
            starts = torch.where(warm, starts, float(self.restarts or self.policy.starts))
        effort = Effort(self.steps, self.restarts)
        found = search_levels(reduction, engine.run, site, {}, effort, start, starts)
        return found.values, found.record.converged
