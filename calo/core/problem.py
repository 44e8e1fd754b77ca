"""The declaration that everything else is written against."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor, nn

from calo.core.batch import Batch, as_float64, as_tensor, chunks, count, take
from calo.core.budget import Budget
from calo.core.decoding import decode
from calo.core.errors import CaloError, require_choice, require_flag
from calo.core.parameter import Parameter
from calo.core.solution import Solution
from calo.core.state import own_state

Solver = Callable[..., Batch | Solution]
SHARED_SOLVERS = ("auto", "net", "search")

# The latest problem of each name, so that a saved model finds its problem without importing code.
declared: WeakValueDictionary[str, "Problem"] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise or minimise objective(site, allocation) subject to the budgets.

    `site` maps each parameter's name to a float64 tensor of shape (sites, *shape), and
    `allocation` each budget's name to one of shape (sites, parts). The objective returns shape
    (sites,), treats each site on its own, and is differentiable in the allocation.

    The other arguments are optional.

    Args:
        objective_name, bound_name: result columns of the objective and of a proven bound.
        broadcasts: whether the objective also takes allocations of shape (candidates, sites,
            parts), which saves repeating the work that depends on the site alone.
        scenarios: named sets of distributions, {scenario: {parameter or size: distribution}}.
            The first is the one to train on. What one leaves out, its parameter supplies.
        features: site -> the network's input, of shape (sites, ...).
        network: (depth, width, candidates) -> a module from float32 features to logits of shape
            (sites, candidates, logits), the budgets' logits side by side in their order.
        starts: logits, {budget: [logit, ...]}, of known regimes. Candidate i and start i of the
            search begin at starts[i].
        estimate: (site, allocation, numpy generator) -> a Monte Carlo estimate of the objective.
            Training and solvers then optimise this, and the objective only scores.
        solvers: classical solvers by name, site -> allocation or Solution. The first is the
            reference for gains and the hinge loss. One named "exact" must return a bound. One
            that takes `keep`, an allocation of some budgets, must hold those fixed.
        baselines: further solvers, by label, that a run reports its gain over.
        polish: (site, allocation) -> a better allocation nearby, in place of generic descent.
        rivals: names of quick `solvers` that `auto` also runs, so that it never does worse.
        outputs: (site, allocation) -> further result columns by name.
        notes: (site, allocation) -> {remark: mask of the sites that it applies to}.
        default_site, sensitivity: a site, and {parameter: values} to vary it by, for reports.
        remark: a line to print under a run's results.
        settings: the plain values that this variant was built from; saved with its models.
        model: a saved model's folder, used when the user names none.
    """

    name: str
    parameters: Sequence[Parameter]
    budgets: Sequence[Budget]
    objective: Callable[[Batch, Batch], Tensor]
    _: KW_ONLY
    maximize: bool = True
    objective_name: str = "objective"
    bound_name: str = "bound"
    broadcasts: bool = False
    scenarios: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    features: Callable[[Batch], Tensor] | None = None
    network: Callable[[int, int, int], nn.Module] | None = None
    starts: Sequence[Mapping[str, Sequence[float]]] = ()
    estimate: Callable[[Batch, Batch, np.random.Generator], Tensor] | None = None
    solvers: Mapping[str, Solver] = field(default_factory=dict)
    baselines: Mapping[str, Solver] = field(default_factory=dict)
    polish: Callable[[Batch, Batch], Batch] | None = None
    rivals: Sequence[str] = ()
    outputs: Callable[[Batch, Batch], Batch] | None = None
    notes: Callable[[Batch, Batch], Batch] | None = None
    default_site: Mapping[str, Any] = field(default_factory=dict)
    sensitivity: Mapping[str, Sequence[float]] = field(default_factory=dict)
    remark: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)
    model: Path | None = None

    def __post_init__(self) -> None:
        for what, kind in (("parameters", Parameter), ("budgets", Budget)):
            items = getattr(self, what)
            if not (isinstance(items, Sequence) and items and all(type(i) is kind for i in items)):
                raise CaloError(f"{what} must be a list of one or more calo.{kind.__name__}.")
        require_flag("maximize", self.maximize)
        for name in self.rivals:
            require_choice("solver in rivals", name, self.solvers)
        for budget in self.budgets:
            if isinstance(budget.parts, str):
                require_choice(f"size (budget {budget.name!r})", budget.parts, self._size_names)
        sizes = dict.fromkeys(self._size_names, 1)
        columns = [column for budget in self.budgets for column in budget.columns(sizes)]
        columns += [p.name for p in self.parameters] + [self.objective_name, "notes"]
        budgets = [budget.name for budget in self.budgets]
        for names in (columns, budgets, [*SHARED_SOLVERS, *self.solvers, *self.baselines]):
            name, uses = Counter(names).most_common(1)[0]
            if uses > 1:
                raise CaloError(f"Problem {self.name}: the name {name!r} is taken. Choose another.")
        declared[self.name] = self

    # Members with an underscore serve the rest of calo, but are no promise to users.

    @property
    def _size_names(self) -> list[str]:
        return sorted({s for p in self.parameters for s in p.shape if isinstance(s, str)})

    @property
    def _sign(self) -> int:
        """Times the objective, this gives a score that is better when higher."""
        return 1 if self.maximize else -1

    @property
    def _reference(self) -> str:
        return next(iter(self.solvers), "search")

    def _sizes(self, site: Batch) -> dict[str, int]:
        return {
            size: site[parameter.name].shape[axis + 1]
            for parameter in self.parameters
            for axis, size in enumerate(parameter.shape)
            if isinstance(size, str)
        }

    def _logit_width(self, sizes: Mapping[str, int]) -> int:
        return sum(budget.logits(sizes) for budget in self.budgets)

    def _start_logits(self, sizes: Mapping[str, int]) -> list[Tensor]:
        zeros = {budget.name: [0.0] * budget.logits(sizes) for budget in self.budgets}
        for name, logits in (item for start in self.starts for item in start.items()):
            require_choice("budget in starts", name, zeros)
            if len(logits) != len(zeros[name]):
                raise CaloError(f"A start for budget {name!r} needs {len(zeros[name])} logits.")
        return [
            torch.tensor(
                [z for name in zeros for z in start.get(name, zeros[name])], dtype=torch.float32
            )
            for start in self.starts
        ]

    def _score(
        self, site: Batch, allocation: Batch, rng: np.random.Generator | None = None
    ) -> Tensor:
        """What solvers maximise. Without `rng`, an estimate uses the same draws every time."""
        if self.estimate is None:
            value = self.objective(site, allocation)
        else:
            value = self.estimate(site, allocation, rng or np.random.default_rng(0))
        return value if self.maximize else -value

    def decode(self, site: Batch, logits: Tensor, relaxed: bool = False) -> Batch:
        """A feasible allocation from logits of shape (..., sites, logits).

        Integers are rounded with a straight-through gradient, or left real if `relaxed`.
        """
        site, logits = as_float64(site), as_tensor("logits", logits)
        sizes = self._sizes(site)
        groups = logits.split([budget.logits(sizes) for budget in self.budgets], -1)
        return {
            budget.name: decode(budget, budget.limits(site, sizes), group, relaxed)
            for budget, group in zip(self.budgets, groups, strict=True)
        }

    @own_state()
    @torch.no_grad()
    def evaluate(self, site: Batch, allocation: Batch) -> Tensor:
        """The objective, in bounded memory and without gradients."""
        site, allocation = as_float64(site), as_float64(allocation)
        parts = [self.objective(take(site, rows), take(allocation, rows)) for rows in chunks(site)]
        return torch.cat(parts).double()

    @own_state()
    def feasible(self, site: Batch, allocation: Batch) -> Tensor:
        """For each site, whether the allocation meets every budget."""
        site, allocation = as_float64(site), as_float64(allocation)
        sizes = self._sizes(site)
        valid = torch.ones(count(site), dtype=torch.bool)
        for budget in self.budgets:
            limits = budget.limits(site, sizes)
            for broken in budget.violations(limits, allocation[budget.name]).values():
                valid &= ~broken
        return valid

    @own_state()
    def sample(self, sites: int, scenario: str | None = None, seed: int = 0) -> Batch:
        """Seeded sites from a named scenario, or else from the training distribution."""
        from calo.core.scenario import named_scenario, stream

        return named_scenario(self, scenario).draw(sites, stream(seed, f"sample {scenario}"))
