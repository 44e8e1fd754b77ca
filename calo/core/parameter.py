"""An input of a problem."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from calo.core.distributions import as_source
from calo.core.errors import CaloError, require_count, require_flag


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number, or an array of numbers, that describes a site.

    Args:
        name: its key in the objective's `site`, and its column in files. An array takes the
            columns `name_1`, `name_2`, ... or `name_1_1`, `name_1_2`, ..., counted from 1.
        distribution: a distribution, a constant, or a table of samples with one site a row.
            Tables of equal length are drawn together, row by row.
        shape: of one site's value. A string names a size that may differ between batches.
        unit: lets files give the value in another unit of the same kind.
        low, high: the valid range. Files with values outside it are refused.
        integer: whether only whole numbers are valid.
        default: makes the column optional.
        aliases: other column names.
        hint: the likely cause of a value outside the valid range.
    """

    name: str
    distribution: Any = None
    _: KW_ONLY
    shape: Any = ()
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    integer: bool = False
    default: float | None = None
    aliases: Sequence[str] = ()
    hint: str = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise CaloError(f"Parameter name {self.name!r} must be letters, digits and '_'.")
        if self.low > self.high:
            raise CaloError(f"Parameter {self.name}: low {self.low} is above high {self.high}.")
        shape = (self.shape,) if isinstance(self.shape, int | str) else tuple(self.shape)
        if self.distribution is not None:
            source = as_source(f"Parameter {self.name}", self.distribution)
            object.__setattr__(self, "distribution", source)
            shape = shape or getattr(source, "shape", ())[1:]
        for size in shape:
            if not isinstance(size, str):
                require_count(f"Each size in the shape of {self.name}", size)
        object.__setattr__(self, "shape", shape)
        if isinstance(self.aliases, str):
            object.__setattr__(self, "aliases", [self.aliases])
        require_flag(f"integer of parameter {self.name}", self.integer)

    def shape_for(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(sizes[size] if isinstance(size, str) else size for size in self.shape)

    def columns(self, shape: Sequence[int]) -> list[str]:
        """Column names of a value of this shape, in row-major order."""
        indices = itertools.product(*(range(1, size + 1) for size in shape))
        return ["_".join([self.name, *map(str, index)]) for index in indices]
