"""Where a parameter's training and test values come from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from calo.core.errors import CaloError, require_flag, require_number

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Uniform:
    """Uniform from `low` to `high`, both included for an integer parameter.

    With `log`, the logarithm is uniform, which suits gains that span decades.
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        require_flag("log", self.log)
        require_number("low", self.low, above=0 if self.log else -np.inf)
        require_number("high", self.high)
        if self.low > self.high:
            raise CaloError(f"the range is inverted: low {self.low} is above high {self.high}.")

    def _draw(self, rng: np.random.Generator, shape: Shape, integer: bool) -> np.ndarray:
        if self.log:
            return np.exp(rng.uniform(np.log(self.low), np.log(self.high), shape))
        if integer:
            return rng.integers(round(self.low), round(self.high), shape, endpoint=True)
        return rng.uniform(self.low, self.high, shape)

    def _range(self) -> tuple[float, float]:
        return self.low, self.high


@dataclass(frozen=True)
class Normal:
    """Gaussian. A model counts as trained within four deviations of the mean."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        require_number("mean", self.mean)
        require_number("std", self.std, above=0)

    def _draw(self, rng: np.random.Generator, shape: Shape, integer: bool) -> np.ndarray:
        return rng.normal(self.mean, self.std, shape)

    def _range(self) -> tuple[float, float]:
        return self.mean - 4 * self.std, self.mean + 4 * self.std


@dataclass(frozen=True)
class Exponential:
    """The power gain of Rayleigh fading. A model counts as trained up to 20 times the mean."""

    mean: float = 1.0

    def __post_init__(self) -> None:
        require_number("mean", self.mean, above=0)

    def _draw(self, rng: np.random.Generator, shape: Shape, integer: bool) -> np.ndarray:
        return rng.exponential(self.mean, shape)

    def _range(self) -> tuple[float, float]:
        return 0.0, 20 * self.mean


Distribution = Uniform | Normal | Exponential
Source = Distribution | np.ndarray  # An array is a table of samples, one a row.

_BY_KEYS: dict[frozenset[str], type[Distribution]] = {
    frozenset({"low", "high"}): Uniform,
    frozenset({"low", "high", "log"}): Uniform,
    frozenset({"mean", "std"}): Normal,
    frozenset({"mean"}): Exponential,
}


def as_source(what: str, spec: Any) -> Source:
    """A source from a distribution, its config form, a constant or a table of samples."""
    if isinstance(spec, Distribution):
        return spec
    try:
        if isinstance(spec, Mapping):
            if frozenset(spec) not in _BY_KEYS:
                raise CaloError(f"give low and high, mean and std, or mean alone, not {spec}.")
            return _BY_KEYS[frozenset(spec)](**spec)
        if np.iscomplexobj(spec):
            raise CaloError("samples must be real; split complex values into two parameters.")
        table = np.asarray(spec, dtype=np.float64)
        if table.size == 0 or not np.isfinite(table).all():
            raise CaloError("samples must be finite numbers, and there must be some.")
        return table if table.ndim else Uniform(float(table), float(table))
    except (TypeError, ValueError) as error:
        raise CaloError(f"{what}: {error}") from None
