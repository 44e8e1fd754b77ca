"""SciPy's SLSQP, site by site: the general-purpose solver that speeds are measured against."""

import math

import numpy as np

from calo.problems.double_ris.physics import Batch, Link, hop_noise, inverse_snr
from calo.problems.double_ris.scaled import N1, PLACEMENT, POWER, Sites, to_allocation

_SUMS = np.array([[1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 1]], float)
_BUDGETS = {"type": "eq", "fun": lambda shares: _SUMS @ shares - 1, "jac": lambda _: _SUMS}
_LEAST_POWER = 1e-9


def slsqp(site: Batch, printed: bool = False) -> Batch:
    """One start from equal splits, with N1 relaxed and then rounded."""
    from scipy.optimize import minimize

    sites = Sites.of(site, printed)
    point = sites.equal_split()
    for index, (*link, spacing, elements) in enumerate(sites.rows.T.tolist()):
        lows = [0, spacing, 0, _LEAST_POWER, _LEAST_POWER, 1 / elements, 1 / elements]
        shares = minimize(
            _loss,
            [*point[:N1, index], 0.5, 0.5],
            args=(Link(*link), elements, printed),
            method="SLSQP",
            bounds=[(low, 1) for low in lows],
            constraints=_BUDGETS,
            options={"ftol": 1e-9, "maxiter": 200},
        ).x
        point[:, index] = *shares[:N1], min(max(round(shares[N1] * elements), 1), elements - 1)

    # SLSQP meets the sums only to its tolerance.
    point[1] -= sites.spacing
    above = np.maximum(point[PLACEMENT], 1e-15)
    point[PLACEMENT] = above / above.sum(0) * (1 - sites.spacing)
    point[1] += sites.spacing
    point[POWER] /= point[POWER].sum(0)
    return to_allocation(point, site)


def _loss(shares: np.ndarray, link: Link, elements: float, printed: bool) -> float:
    # Plain floats are the quickest form for one site. The logarithm keeps weak links well scaled.
    *rest, n1, n2 = shares.tolist()
    return math.log2(inverse_snr(*hop_noise(link, *rest), n1 * elements, n2 * elements, printed))
