"""A problem with hidden parameters, as the ordinary problems that the rest of calo takes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from calo.core.analysis import sizes_name
from calo.core.batch import Batch, chunks, concat, count, take
from calo.core.constraint import is_statistical
from calo.core.errors import CaloError, advice
from calo.core.parameter import Parameter, size_names
from calo.core.problem import Problem, named_scenario, sizes_at
from calo.core.scenario import Sampler
from calo.core.sizes import DRAWS, Sizes
from calo.core.state import outside_any_trace
from calo.core.variable import Variable
from calo.hidden.draws import (
    BLOCK,
    MOST_NETWORK_DRAWS,
    Purpose,
    as_valid,
    even_shares,
    shares_a_draw,
    values_at,
)
from calo.hidden.learned import NO_HINTS, learned_problem
from calo.hidden.means import mean_of
from calo.hidden.per_draw import per_draw
from calo.hidden.posterior import Posterior
from calo.hidden.roles import check_what_is_seen, hidden_lengths, own_sources
from calo.hidden.sampled import WEIGHTS, Condition, OnDraws, conditions_of, weighted_name
from calo.hidden.statistics import power_of_two
from calo.hidden.tails import weighted_shares, with_extremes

_FEW_DRAWS = 32  # Those of a network's training.
_GROWTH, _LEVELS = 8, 3
_FIRST_FAILURES = 12  # The first level has about so many draws beyond the rarest quantile.
_MOST_DRAWS, _MOST_VALUES = 2**16, 2**21  # Of a level, for one site.
_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Derived(Problem):
    """A problem that calo has made from a declared one, which has been checked."""

    reduction: Any = None

    def __post_init__(self) -> None:
        pass


class Reduction:
    """The views of one declared problem.

    Args:
        posterior: draws the `joint` parameters, which have no distribution of their own.
    """

    def __init__(self, declared: Problem, posterior: Posterior | None = None) -> None:
        self.declared, self.posterior, self.on_draws = declared, posterior, OnDraws(declared)
        self.sources, self.lengths = own_sources(declared), hidden_lengths(declared)
        check_what_is_seen(declared)
        self.seen = [p for p in declared.parameters if not p.hidden]
        self.hidden = [self._with_lengths(p) for p in declared.parameters if p.hidden]
        self.independent = [p for p in self.hidden if p.name in self.sources]
        self.joint = [p for p in self.hidden if p.name not in self.sources]
        self.slow = [v for v in declared.variables if not v.adapts]
        self.adapting = [v for v in declared.variables if v.adapts]
        self._last: tuple[Any, Batch] = None, {}
        self._means: dict[tuple, Tensor] = {}
        statistical = filter(is_statistical, declared.constraints)
        self.conditions: list[Condition] = [c for one in statistical for c in conditions_of(one)]

    def _with_lengths(self, parameter: Parameter) -> Parameter:
        shape = [self.lengths.get(size, size) for size in parameter.shape]
        return replace(parameter, shape=shape, hidden=False)

    def derived(self, parameters: Sequence[Parameter], **changes: Any) -> Problem:
        """The declared problem with these changes, and without what speaks of other parameters."""
        declared, names = self.declared, [p.name for p in parameters] + size_names(parameters)
        own = {field.name: getattr(declared, field.name) for field in fields(Problem)}
        scenarios = {
            name: {k: spec for k, spec in specs.items() if k in names}
            for name, specs in declared.scenarios.items()
        }
        own |= {"parameters": parameters, "scenarios": scenarios, "broadcasts": False}
        own |= {"sizes": {**declared.sizes, **self.lengths}, "sampler": self._sampler(names)}
        return Derived(**own | changes)

    def _sampler(self, names: Sequence[str]) -> Sampler | None:
        def sampler(rng: np.random.Generator, sites: int, sizes: dict[str, int]) -> dict[str, Any]:
            assert self.declared.sampler is not None
            drawn = self.declared.sampler(rng, sites, sizes)
            return {name: values for name, values in drawn.items() if name in names}

        return self.declared.sampler and sampler

    @cached_property
    def reported(self) -> Problem:
        """What files, results and exports hold: the seen parameters, and the variables that stay.

        `calo.solvers.scoring` judges its answers. Nothing may call its functions.
        """
        return self.derived(self.seen, variables=self.slow, reduction=self)

    @cached_property
    def readable(self) -> Problem:
        """The reported problem, with the hidden parameters as columns that may be left out."""
        optional = [replace(p, default=math.nan) for p in self.hidden]
        return self.derived([*self.seen, *optional], variables=self.slow, reduction=self)

    @cached_property
    def whole(self) -> Problem:
        """The problem of one draw, in which everything is seen. It has all of the functions."""
        return self.derived([*self.seen, *self.hidden], **NO_HINTS)

    @cached_property
    def revealed(self) -> Problem:
        """The same, with only the constraints that speak of one draw."""
        constraints = [c for c in self.declared.constraints if not is_statistical(c)]
        return replace(self.whole, constraints=constraints) if self.conditions else self.whole

    def views(self) -> list[Problem]:
        """The problems that have been made so far. Each may hold facts."""
        return [view for view in vars(self).values() if isinstance(view, Derived)]

    @cached_property
    def sampled(self) -> Problem:
        """The problem on given draws, which are parameters of the shape (sites, draws, ...)."""
        drawn = [replace(p, shape=(DRAWS, *p.shape), distribution=None) for p in self.hidden]
        return self.derived(
            [*self.seen, *drawn],
            variables=self.variables(self.on_draws.rows),
            objective=self.on_draws.objective,
            constraints=self.on_draws.constraints(),
            **NO_HINTS | {"impossible": self.declared.impossible, "outputs": None, "notes": None},
        )

    @cached_property
    def coupled(self) -> Problem | None:
        """The sampled problem with only the constraints that adapt, if a mean ties their draws."""
        adapting = [c for c in self.declared.constraints if self.on_draws.is_adapting(c)]
        if not any(one.mean for one in adapting):
            return None
        names = [one.name for one in adapting]
        return replace(
            self.sampled,
            constraints=[c for c in self.sampled.constraints if c.name.rstrip() in names],
        )

    @cached_property
    def learned(self) -> Problem:
        """The problem that a network learns: on a few draws, which training renews."""
        return learned_problem(self)

    def variables(self, rows: Callable[[Batch], Batch]) -> list[Variable]:
        """The variables, with a value for each draw in those that adapt."""
        return [per_draw(v, rows) if v.adapts else v for v in self.declared.variables]

    def required_posterior(self) -> Posterior:
        if self.posterior is None:
            raise CaloError(
                f"The hidden parameter {self.joint[0].name!r} has no distribution of its own, so "
                "it cannot be drawn for a given site. Only a fit can learn it from the seen ones: "
                "train a model with calo.fit"
                + (advice(", and name it with {}.", command="--model", python="model=") or ".")
            )
        return self.posterior

    def require_known_quantile(self) -> None:
        """Refuse a quantile over parameters that are drawn together with the seen ones."""
        if self.joint and self.declared.quantile is not None:
            raise CaloError(
                f"The hidden parameter {self.joint[0].name!r} is drawn with those that are seen, "
                "so each site has one value of it, which gives a mean but no quantile. Leave out "
                "quantile=. Or write it as a seen estimate plus a hidden error that has a "
                "distribution of its own."
            )

    def sampler_of(self, scenario: str | None) -> Sampler:
        """Draws the learned problem's sites from a scenario of the declared one."""
        return lambda rng, sites, sizes: self.prepared(
            named_scenario(self.declared, scenario).draw(sites, rng)
        )

    def prepared(self, site: Batch) -> Batch:
        """All that a solver may know: the seen parameters, and what the posterior makes of them."""
        seen = {p.name: site[p.name] for p in self.seen}
        if not self.joint:
            return seen
        posterior = self.required_posterior()
        for name, coding in posterior.seen.items():
            if list(seen[name].shape[1:]) != coding.shape:
                raise CaloError(
                    f"This model has learnt its hidden parameters from {name!r} of the shape "
                    f"{tuple(coding.shape)}, not {tuple(seen[name].shape[1:])}. Fit one for each."
                )
        with torch.no_grad():
            return seen | concat([posterior(take(seen, rows)) for rows in chunks(seen)])

    def with_draws(self, site: Batch, purpose: Purpose, number: Tensor | int, draws: int) -> Batch:
        """Prepared sites as those of the sampled problem. All sites share their random numbers.

        Args:
            number: of the set of draws. With a plain one, they are constants to a trace.
        """
        sizes = sizes_at(self.reported, site)
        if isinstance(number, Tensor):
            own = self._independent(sizes, purpose, number, draws)
        else:
            with outside_any_trace():
                key = sizes_name(sizes), purpose, number, draws
                number = torch.tensor(float(number), dtype=torch.float64)
                if self._last[0] != key:  # A network asks for the same ones many times in a row.
                    self._last = key, self._independent(sizes, purpose, number, draws)
                own = self._last[1]
        found = {name: one.expand(count(site), *one.shape) for name, one in own.items()}
        if self.joint:
            drawn = self.required_posterior().drawn(site, purpose, number, draws)
            found |= {p.name: as_valid(p, drawn[p.name]) for p in self.joint}
        return {p.name: (site | found)[p.name] for p in (*self.seen, *self.hidden)}

    def for_conditions(self, site: Batch, purpose: Purpose, number: Tensor, draws: int) -> Batch:
        """The same. If a constraint limits a mean, the sites also hold weighted draws for that."""
        drawn = self.with_draws(site, purpose, number, draws)
        if not (self.sources and any(one.constraint.mean for one in self.checked)):
            return drawn
        rare, weights = self.weighted_draws(site, purpose, number, draws)
        drawn |= {weighted_name(name): values for name, values in rare.items()}
        return drawn | {WEIGHTS: (weights / weights.mean()).expand(count(site), -1)}

    def weighted_draws(
        self, site: Batch, purpose: Purpose, number: Tensor, draws: int, extremes: bool = False
    ) -> tuple[Batch, Tensor]:
        """The independent parameters at draws that reach their rare values, and those weights."""
        sizes = sizes_at(self.reported, site)
        shares, weights = weighted_shares(self._width(sizes), purpose, number, draws)
        shares, weights = with_extremes(shares, weights) if extremes else (shares, weights)
        own = values_at(shares, self.independent, self.sources, sizes, purpose, number)
        return {name: one.expand(count(site), *one.shape) for name, one in own.items()}, weights

    def centre(self, site: Batch) -> Batch:
        """Prepared sites as those of the whole problem, with each hidden parameter's median."""
        return self.on_draws.first(self.with_draws(site, Purpose.CHOOSING, 0, 1))

    def at_means(self, site: Batch) -> Batch:
        """Prepared sites as those of the whole problem, with each hidden parameter's mean."""
        sizes, found = sizes_at(self.reported, site), self.centre(site)
        for p in self.independent:
            if (key := (p.name, sizes_name(sizes))) not in self._means:
                with outside_any_trace():
                    self._means[key] = mean_of(p, self.sources[p.name], sizes)
            found[p.name] = self._means[key].expand_as(found[p.name])
        for p in self.joint:
            # The centre of what the posterior holds by its logarithm is no mean.
            if self.required_posterior().hidden[p.name].floor is not None:
                found[p.name] = self.with_draws(site, Purpose.CHOOSING, 0, BLOCK)[p.name].mean(1)
        return found

    def _width(self, sizes: Sizes) -> int:
        return sum(shares_a_draw(self.independent, self.sources, sizes).values())

    def _independent(self, sizes: Sizes, purpose: Purpose, number: Tensor, draws: int) -> Batch:
        if not self.independent:
            return {}
        shares = even_shares(self._width(sizes), purpose, number, draws)
        return values_at(shares, self.independent, self.sources, sizes, purpose, number)

    @cached_property
    def rarest(self) -> float:
        """The least share of the draws that a quantile or an outage leaves on one side; or 1."""
        shares = [self.declared.quantile, *(c.outage for c in self.declared.constraints)]
        return min((min(one, 1 - one) for one in shares if one is not None), default=1.0)

    @property
    def is_point(self) -> bool:
        """Whether the posterior's centre alone stands for all that is hidden."""
        return not self.sources and self.required_posterior().draws == 1

    @property
    def network_draws(self) -> int:
        if self.is_point:
            return 1
        least = BLOCK if self.conditions and not self.adapting else _FEW_DRAWS
        failures = _FIRST_FAILURES * (1 + bool(self.conditions))
        return min(MOST_NETWORK_DRAWS, max(least, power_of_two(failures / self.rarest)))

    def levels(self, site: Batch) -> list[int]:
        """The numbers of draws that the search may go through."""
        if not self.sources:
            return [self.required_posterior().draws]
        found = [max(BLOCK, power_of_two(_FIRST_FAILURES / self.rarest))]
        most = min(_MOST_DRAWS, _MOST_VALUES // self.values_per_draw(site))
        for _ in range(_LEVELS - 1):
            if (draws := min(_GROWTH * found[-1], power_of_two(most + 1) // 2)) > found[-1]:
                found.append(draws)
        return found

    @property
    def checked(self) -> list[Condition]:
        """The conditions that no adapting variable enters. Those meet the others on any draws."""
        return [one for one in self.conditions if not self.on_draws.is_adapting(one.constraint)]

    def sites_at_once(self, site: Batch, draws: int) -> int:
        """So many that the memory stays the same, however many sites and draws there are."""
        return max(1, _VALUES_AT_ONCE // (draws * self.values_per_draw(site)))

    def values_per_draw(self, site: Batch) -> int:
        sizes = sizes_at(self.reported, site)
        given = sum(math.prod(p.shape_for(sizes)) for p in (*self.seen, *self.hidden))
        return given + sum(variable.logits(sizes) for variable in self.declared.variables)


def reduction_of(problem: Problem) -> Reduction | None:
    """The reduction that the problem is a view of, or its own; or None if nothing is hidden."""
    if isinstance(problem, Derived):
        return problem.reduction
    if not any(parameter.hidden for parameter in problem.parameters):
        return None
    if "_reduction" not in vars(problem):
        vars(problem)["_reduction"] = Reduction(problem)
    return vars(problem)["_reduction"]


def as_declared(problem: Problem) -> Problem:
    """The user's own problem. One without hidden parameters is each of its own views."""
    return reduction.declared if (reduction := reduction_of(problem)) else problem


def as_reported(problem: Problem) -> Problem:
    return reduction.reported if (reduction := reduction_of(problem)) else problem


def as_learned(problem: Problem, posterior: Posterior | None = None) -> Problem:
    if (reduction := reduction_of(problem)) is None:
        return problem
    if posterior and reduction.joint and posterior is not reduction.posterior:
        reduction = Reduction(reduction.declared, posterior)
    return reduction.learned


def posterior_of(problem: Problem) -> Posterior | None:
    return reduction.posterior if (reduction := reduction_of(problem)) else None


def prepared(problem: Problem, site: Batch) -> Batch:
    """The sites as the learned problem takes them."""
    return site if (reduction := reduction_of(problem)) is None else reduction.prepared(site)


def with_more_calls(problem: Problem, level: int) -> Problem:
    """A problem that draws for itself, with the mean of several calls as its `estimate`."""
    calls, own = _GROWTH * level, problem.estimate

    def estimate(site: Batch, values: Batch, rng: np.random.Generator) -> Tensor:
        assert own is not None
        return torch.stack([own(dict(site), dict(values), rng) for _ in range(calls)]).mean(0)

    given = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    given["estimate"] = estimate
    return vars(problem).setdefault(f"_level_{level}", Derived(**given))
