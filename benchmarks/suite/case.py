"""What the suite knows of a problem."""

import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import calo
from benchmarks.suite import cases
from calo.problems import built_in

Array = np.ndarray
Arrays = dict[str, Array]
EXAMPLES = Path(__file__).parents[2] / "examples"
TEST_SEED = 2027  # No default was chosen on these sites. Develop on another seed.


@dataclass(frozen=True)
class Method:
    """`solve` takes a dict of arrays with the sites first, and an effort. It gives the variables.

    Args:
        efforts: the settings of its dial, from the cheapest up.
    """

    label: str
    solve: Callable[[Arrays, Any], Mapping[str, Any]]
    efforts: Sequence[Any] = (None,)


@dataclass(frozen=True)
class Case:
    """
    Args:
        source: a built-in problem, or an example's file without its ending.
        truth: each site's best objective by methods that owe nothing to calo, or else NaN.
        ratio: of an objective to the truth, where that is not their quotient.
        score: under hidden parameters, each answer's objective on draws that owe nothing to calo,
            or NaN where it is not feasible.
        trains: whether a network is fitted too. Some sites are too large for a default fit.
    """

    source: str
    truth_label: str
    truth: Callable[[Arrays], Array]
    experts: Sequence[Method]
    sites: int = 500
    scenario: str | None = None
    sizes: Mapping[str, int] = field(default_factory=dict)
    ratio: Callable[[Array, Array], Array] | None = None
    score: Callable[[Arrays, Arrays], Array] | None = None
    trains: bool = True

    def problem(self) -> calo.Problem:
        built = self.source in built_in()
        return calo.get_problem(self.source if built else str(EXAMPLES / f"{self.source}.py"))

    def sample(self, sites: int, seed: int = TEST_SEED) -> calo.Batch:
        problem = self.problem()
        problem = replace(problem, sizes={**problem.sizes, **self.sizes})
        return problem.sample(sites, self.scenario, seed)

    def optimum(self, site: calo.Batch) -> Array:
        return self.truth(as_arrays(site))

    def shares(self, objective: Any, truth: Array, maximize: bool = True) -> Array:
        """1 is as good as the truth, and less is worse."""
        objective = np.asarray(objective)
        if self.ratio:
            return self.ratio(objective, truth)
        return np.where(maximize | (truth < 0), objective / truth, truth / objective)


def as_arrays(site: calo.Batch) -> Arrays:
    return {name: values.numpy() for name, values in site.items()}


def as_tensors(arrays: Mapping[str, Any]) -> calo.Batch:
    return {name: torch.as_tensor(values) for name, values in arrays.items()}


def names() -> list[str]:
    """The built-in problems first."""
    found = [module.name for module in pkgutil.iter_modules(cases.__path__)]
    return sorted(found, key=lambda name: (name not in built_in(), name))


def named(name: str) -> Case:
    if name not in names():
        raise calo.CaloError(f"The suite has no problem {name!r}. It has {', '.join(names())}.")
    return importlib.import_module(f"{cases.__name__}.{name}").CASE
