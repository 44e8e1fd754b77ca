"""The point that a problem expects to be feasible, where nothing better is known."""

import torch

from calo.core.batch import Batch, count, take
from calo.core.constraint import Checked, Margins
from calo.core.errors import CaloError
from calo.core.problem import Problem, as_allocation, space_at
from calo.core.variable import TOLERANCE


def anchored(
    problem: Problem, margins: Margins, found: Checked, keep: Batch | None = None
) -> Checked:
    """What was found, or the anchor where that breaks a constraint and the anchor does better."""
    if problem.anchor is None:
        return found
    if torch.compiler.is_exporting():
        return _better(problem, margins, found, {})
    rows = (margins.worst(found.margin) > TOLERANCE).nonzero()[:, 0]
    if len(rows) == 0:
        return found
    return found.put(
        rows, _better(problem, margins.take(rows), found.take(rows), take(keep or {}, rows))
    )


def _better(problem: Problem, margins: Margins, found: Checked, keep: Batch) -> Checked:
    anchor, ours = (
        margins.check(anchor_at(problem, margins.site) | keep),
        margins.worst(found.margin),
    )
    allowed = space_at(problem, margins.site).feasible(anchor.values)
    return found.unless(
        allowed & (ours > TOLERANCE) & (margins.worst(anchor.margin) < ours), anchor
    )


def anchor_at(problem: Problem, site: Batch) -> Batch:
    assert problem.anchor is not None
    shapes = space_at(problem, site).shapes(count(site))
    try:
        given = problem.anchor(site)
        anchor = as_allocation(problem, {name: given[name] for name in shapes})
        return {name: anchor[name].detach().expand(shape) for name, shape in shapes.items()}
    except Exception as error:
        raise CaloError(
            f"The anchor must return a dict of tensors of shapes {shapes}, but gave "
            f"{type(error).__name__}: {error}"
        ) from error
