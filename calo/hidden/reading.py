"""Reading sites that may or may not hold the hidden parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from calo.core.batch import Batch
from calo.core.problem import Problem
from calo.files.sites.reader import SitesLike, SiteTable, read_sites
from calo.files.sites.valid_arrays import valid_sites
from calo.hidden.reduction import reduction_of


def read_table(
    problem: Problem, sites: SitesLike | None, plain: bool = False, **options: Any
) -> tuple[Problem, SiteTable]:
    """The problem with the parameters that the sites hold, and their table.

    Args:
        plain: whether the user's own columns are of no use, so that arrays need no table.
    """
    reduction = reduction_of(problem)
    readable = reduction.readable if reduction else problem
    keep, start = options.get("keep", ()), options.get("start")
    table = plain and valid_sites(readable, sites, keep, start)
    table = table or read_sites(readable, sites, **options)
    if reduction is None:
        return problem, table
    for name in table.parameters.keys() & {p.name for p in reduction.hidden}:
        if np.isnan(table.parameters[name]).all():
            del table.parameters[name]
            for group in table.groups:
                del group.site[name]
    given = [p for p in readable.parameters if p.name in table.parameters]
    return replace(readable, parameters=given), table


def read_groups(problem: Problem, sites: SitesLike, sites_last: bool | None = None) -> list[Batch]:
    """The sites in groups of equal sizes, with those hidden parameters that they hold."""
    return [group.site for group in read_table(problem, sites, sites_last=sites_last)[1].groups]
