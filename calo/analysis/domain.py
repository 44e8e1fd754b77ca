"""The sites at which a problem's functions have values."""

import torch
from torch import Tensor

from calo.core.batch import Batch, chunks, count, take
from calo.core.constraint import values_of
from calo.core.loops import where_defined
from calo.core.problem import Problem, space_at
from calo.core.ranking import score
from calo.core.state import seeded_logits

_TRIES = 8  # Allocations at a site, before it counts as having no value.
_SHOWN = 3  # Entries of an array.


@torch.no_grad()
def has_values(problem: Problem, site: Batch) -> Tensor:
    """A mask of the sites at which some allocation has a finite score and no NaN constraint."""
    found, every = torch.zeros(count(site), dtype=torch.bool), torch.arange(count(site))
    for seed in range(_TRIES):
        for rows in (every[part][~found[part]] for part in chunks(site)):
            if len(rows):
                found[rows] = _tried(problem, take(site, rows), seed)
        if not found.any() and seed:  # A mistake in a function would only repeat itself.
            break
    return found


def _tried(problem: Problem, site: Batch, seed: int) -> Tensor:
    def finite(rows: slice) -> Tensor:
        some = take(site, rows)
        space = space_at(problem, some)
        values = space.decode(seeded_logits(count(some), space.width, seed=seed))
        return ~torch.stack([*undefined(problem, some, values).values()]).any(0)

    found = torch.zeros(count(site), dtype=torch.bool)
    for rows, mask in where_defined(finite, count(site), halvings=count(site).bit_length()):
        found[rows] = mask
    return found


def undefined(problem: Problem, site: Batch, allocation: Batch) -> dict[str, Tensor]:
    """For each function by its name in a message, a mask of the sites at which it has no value."""
    what = "objective" if problem.estimate is None else "estimate"
    masks = {what: ~score(problem, site, allocation).isfinite()}
    for one in problem.constraints:
        values = values_of(one, site, allocation)
        masks[f"constraint {one.name!r}"] = values.isnan().reshape(len(values), -1).any(-1)
    return masks


def example(site: Batch, mask: Tensor) -> str:
    """How many sites the mask holds, and the first of them, as words for a message."""
    row = int(mask.nonzero()[0])

    def shown(values: Tensor) -> str:
        text = ", ".join(f"{one:g}" for one in values.flatten()[:_SHOWN].tolist())
        return f"[{text}{', ...' * (values.numel() > _SHOWN)}]" if values.ndim else text

    where = "at every site" if mask.all() else f"at {int(mask.sum())} of {len(mask)} sites"
    return f"{where} (for example {', '.join(f'{k}={shown(v[row])}' for k, v in site.items())})"
