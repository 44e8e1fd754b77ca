"""The one way in to SciPy's SLSQP."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from calo.core.deadline import TimeUp, is_limited, require_time

# A function of the point, and one for its derivatives.
Constraints = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]


def minimise(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: Any,
    bounds: tuple[Any, Any],
    steps: int,
    tolerance: float,
    *,
    zero: Constraints | None = None,
    positive: Constraints | None = None,
) -> np.ndarray:
    """A point within the bounds: at a time limit, the last. The loss gives its gradient too."""
    from scipy.optimize import Bounds, minimize

    kinds = ("eq", zero), ("ineq", positive)
    last = np.array(start, float)

    def keep(point: np.ndarray) -> None:
        last[:] = point
        require_time()

    with suppress(TimeUp):
        last = minimize(
            loss,
            start,
            method="SLSQP",
            jac=True,
            bounds=Bounds(*bounds),
            constraints=[{"type": k, "fun": pair[0], "jac": pair[1]} for k, pair in kinds if pair],
            options={"ftol": tolerance, "maxiter": steps},
            callback=keep if is_limited() else None,
        ).x
    return last.clip(*bounds)
