"""From a network's answer to the local optimum beside it."""

import numpy as np

from calo.problems.double_ris.bcd import descend
from calo.problems.double_ris.physics import Batch
from calo.problems.double_ris.scaled import N1, Point, Sites, to_allocation, with_parts

_SWEEPS = 12
# With more elements than this on each surface, moving one is worth next to nothing.
_FEW_ELEMENTS = 100


def polish(site: Batch, allocation: Batch, printed: bool = False) -> Batch:
    sites = Sites.of(site, printed)
    point = descend(sites, with_parts(sites.equal_split(), site, allocation), sweeps=_SWEEPS)
    few = np.flatnonzero(np.minimum(point[N1], sites.elements - point[N1]) < _FEW_ELEMENTS)
    point[:, few] = move_one_element(sites.take(few), point[:, few])
    return to_allocation(point, site)


def move_one_element(sites: Sites, point: Point) -> Point:
    """Try N1 ± 1 with the other budgets following, a move that no single block can make."""
    best = point
    for step in (-1, 1):
        trial = point.copy()
        trial[N1] = np.clip(point[N1] + step, 1, sites.elements - 1)
        trial = descend(sites, trial, ["elements"], _SWEEPS)
        best = np.where(sites.noise(trial) < sites.noise(best), trial, best)
    return best
