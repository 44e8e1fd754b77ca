"""What a local method asks of a problem, and what it answers."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from calo.core.smoothing import Smoothing
from calo.numerics.termination import Bounds, Goal, Termination


class Evaluation(NamedTuple):
    """Margins have the shape (rows, m). They must be at least 0, or 0 where they are `equal`."""

    score: Tensor
    margin: Tensor | None
    exponents: dict[Any, Tensor]


class NonlinearProgram(Protocol):
    """Maximise a score over points of shape (rows, n) in a box, under margins."""

    @property
    def kinked(self) -> bool: ...  # Whether a function has a min or max to smooth.
    @property
    def precision(self) -> float: ...  # To which the margins should hold.
    @property
    def equal(self) -> Tensor | None: ...  # A mask of shape (m,), or None without margins.
    @property
    def widths(self) -> Sequence[int]: ...  # Of the runs of coordinates that share a unit.
    @property
    def roots(self) -> Sequence[bool]: ...  # For each run, whether its bounds are singular.
    def bounds(self) -> Bounds: ...
    def retracted(self, point: Tensor) -> Tensor: ...  # An equal point, of the usual size.
    def evaluate(self, point: Tensor, smoothing: Smoothing | None = None) -> Evaluation: ...
    def take(self, rows: Tensor) -> Any: ...


class Outcome(NamedTuple):
    """The end of a local solve.

    Args:
        steps: those that are left.
        hopeless: whether it gave up.
        enough: the least score at which an answer beside the point passes the test of optimality.
    """

    point: Tensor
    steps: Tensor
    hopeless: Tensor
    enough: Tensor


class LocalMethod(Protocol):
    def __call__(
        self, program: NonlinearProgram, point: Tensor, rule: Termination, goal: Goal, cold: Tensor
    ) -> Outcome:
        """Each row's local maximum. A `cold` row may start far from it."""
