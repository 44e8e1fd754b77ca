"""Drawing sites. This stands apart from the problem, which only says what a site is."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from calo.core.batch import Batch
from calo.core.distributions import Source, Uniform, as_source
from calo.core.errors import CaloError, require_choice, require_count
from calo.core.parameter import Parameter
from calo.core.problem import Problem

Ranges = dict[str, tuple[float, float]]


def stream(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """Random numbers that are independent of those for any other purpose or counter."""
    require_count("seed", seed, least=0)
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *counters])


class Scenario:
    """A source for each of a problem's parameters and named sizes."""

    def __init__(self, problem: Problem, name: str, specs: Mapping[str, Any]) -> None:
        self.problem = problem
        self.name = name
        known = [parameter.name for parameter in problem.parameters] + problem._size_names
        for key in specs:
            require_choice(f"parameter in scenario {name!r}:", key, known)
        self.sizes = {key: self._size(key, specs.get(key)) for key in problem._size_names}
        self.sources = {p.name: self._source(p, specs.get(p.name)) for p in problem.parameters}
        for parameter in problem.parameters:
            self._fix_sizes(parameter)
        for key, size in self.sizes.items():
            if size is None:
                raise CaloError(f"Scenario {name!r} needs a value or a range for the size {key!r}.")

    def _size(self, key: str, spec: Any) -> Any:
        size = None if spec is None else as_source(f"{self.name}.{key}", spec)
        if size is not None and not (isinstance(size, Uniform) and size.low >= 1):
            raise CaloError(f"{self.name}.{key} must be a count, or a range of counts, from 1 up.")
        return size

    def _source(self, parameter: Parameter, spec: Any) -> Source:
        what = f"{self.name}.{parameter.name}"
        specs = (spec, parameter.distribution, parameter.default)
        spec = next((given for given in specs if given is not None), None)
        if spec is None:
            raise CaloError(f"{what} has no distribution. Give it one, or a table of samples.")
        source = as_source(what, spec)
        if isinstance(source, np.ndarray | Uniform):
            low, high = _range(source)
        else:
            low = high = source.mean
        if low < parameter.low or high > parameter.high:
            raise CaloError(
                f"{what} reaches outside its valid range, {parameter.low:g} to {parameter.high:g}."
            )
        return source

    def _fix_sizes(self, parameter: Parameter) -> None:
        """A table of samples settles the sizes in its parameter's shape."""
        table = self.sources[parameter.name]
        if not isinstance(table, np.ndarray):
            return
        found = table.shape[1:]
        named = {s: n for s, n in zip(parameter.shape, found, strict=False) if isinstance(s, str)}
        if len(found) != len(parameter.shape) or found != parameter.shape_for(named):
            raise CaloError(
                f"The samples of {parameter.name} have shape {table.shape}, but each row must "
                f"have the parameter's shape {parameter.shape}."
            )
        self.sizes |= {size: Uniform(length, length) for size, length in named.items()}

    def draw(self, sites: int, rng: np.random.Generator) -> Batch:
        """Sites that share one draw of the sizes. Values are clipped to their valid range."""
        require_count("The number of sites", sites)
        sizes = {key: round(float(size._draw(rng, (), True))) for key, size in self.sizes.items()}
        rows: dict[int, np.ndarray] = {}
        site = {}
        for parameter in self.problem.parameters:
            source = self.sources[parameter.name]
            if isinstance(source, np.ndarray):
                values = source[rows.setdefault(len(source), rng.integers(len(source), size=sites))]
            else:
                values = source._draw(rng, (sites, *parameter.shape_for(sizes)), parameter.integer)
            values = values.round() if parameter.integer else values
            site[parameter.name] = torch.from_numpy(
                values.astype(np.float64).clip(parameter.low, parameter.high)
            )
        return site

    @property
    def varies_size(self) -> bool:
        return any(size.low != size.high for size in self.sizes.values())

    def ranges(self) -> Ranges:
        """What a model trained on this scenario has seen."""
        return {key: _range(source) for key, source in (self.sources | self.sizes).items()}


def _range(source: Source) -> tuple[float, float]:
    low, high = (source.min(), source.max()) if isinstance(source, np.ndarray) else source._range()
    return float(low), float(high)


def named_scenario(problem: Problem, name: str | None) -> Scenario:
    """One of the problem's scenarios; without a name, the one to train on."""
    scenarios = problem.scenarios or {"default": {}}
    name = next(iter(scenarios)) if name is None else name
    require_choice("scenario", name, scenarios)
    return Scenario(problem, name, scenarios[name])


def scenarios_to_test(problem: Problem) -> list[str]:
    """Those of fixed size, which one table of sites can stand for; failing that, the first."""
    scenarios = [named_scenario(problem, name) for name in problem.scenarios or ["default"]]
    return [one.name for one in scenarios if not one.varies_size] or [scenarios[0].name]
