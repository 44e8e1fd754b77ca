"""The one way in to SciPy's SLSQP."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from calo.core.deadline import TimeUp, is_limited, require_time

# A function of the point, and one for its derivatives.
Constraints = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]


def minimise(*arguments: Any, **constraints: Any) -> np.ndarray:
    """The point that `minimise_counting` finds."""
    return minimise_counting(*arguments, **constraints)[0]


def minimise_counting(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: Any,
    bounds: tuple[Any, Any],
    steps: int,
    tolerance: float,
    *,
    zero: Constraints | None = None,
    positive: Constraints | None = None,
) -> tuple[np.ndarray, int]:
    """A point within the bounds, and the iterations that it took. The loss gives its gradient too.

    At a time limit, that is the last point, and no iterations are counted.
    """
    from scipy.optimize import Bounds, minimize

    kinds = ("eq", zero), ("ineq", positive)
    last, iterations = np.array(start, float), 0

    def keep(point: np.ndarray) -> None:
        last[:] = point
        require_time()

    with suppress(TimeUp):
        found = minimize(
            loss,
            start,
            method="SLSQP",
            jac=True,
            bounds=Bounds(*bounds),
            constraints=[{"type": k, "fun": pair[0], "jac": pair[1]} for k, pair in kinds if pair],
            options={"ftol": tolerance, "maxiter": steps},
            callback=keep if is_limited() else None,
        )
        last, iterations = found.x, found.get("nit", 0)
    return last.clip(*bounds), iterations
