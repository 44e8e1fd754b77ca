"""Several local solves at each site. torch takes them side by side, and C in turn."""

from collections.abc import Callable

import torch
from torch import Tensor

from calo.core.batch import Batch
from calo.core.loops import each_leaf, only_where, rows_of
from calo.core.ranking import winners
from calo.solvers.local import Optimum


def in_lanes(
    active: Tensor, solve: Callable[[Tensor, Tensor], Optimum], like: Optimum, rows_at_once: int
) -> tuple[Optimum, Tensor]:
    """Each site's best, and the merits of all its lanes. An idle lane has -inf.

    Args:
        active: a mask of shape (sites, lanes).
        solve: a function of each row's site and lane.
    """
    sites, lanes = active.shape
    rows = torch.arange(sites * lanes)
    site, lane = rows // lanes, rows % lanes
    idle = rows_of(like._replace(merit=torch.full_like(like.merit, -torch.inf)), site)
    found = only_where(
        active.flatten(), lambda given, _: solve(*given), (site, lane), idle, lambda: rows_at_once
    )
    merits = found.merit.view(sites, lanes)
    return rows_of(found, winners(merits.T) + lanes * torch.arange(sites)), merits


def entry_of(lists: Batch, site: Tensor, place: Tensor) -> Batch:
    """An entry of each site, from (sites, entries, ...). A place past the end is the last."""
    return each_leaf(lambda one: one[site, place.long().clamp(0, one.shape[1] - 1)], lists)
