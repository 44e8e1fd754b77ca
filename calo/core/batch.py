"""Batches: dictionaries of float64 or complex128 tensors whose first axis runs over sites."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from calo.core.errors import CaloError

Batch = dict[str, Tensor]
"""Sites, or their allocations: for each name, a float64 or complex128 tensor of shape (sites, ...).

Examples:
    >>> site: calo.Batch = calo.get_problem("multicell").sample(5, "k10")
    >>> site["gain"].shape
    torch.Size([5, 10, 10])
"""

# About this many input values at a time keep a solver's intermediates in the CPU's cache.
_CHUNK_VALUES = 100_000


def count(batch: Batch) -> int:
    return next(iter(batch.values())).shape[0]


def as_double(batch: Batch, complex_names: Collection[str] = ()) -> Batch:
    return {name: as_tensor(name, values, name in complex_names) for name, values in batch.items()}


def as_tensor(name: str, values: Any, is_complex: bool = False) -> Tensor:
    """float64 or complex128, from a tensor or from anything that NumPy reads."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            raise CaloError(f"{name} must hold numbers, not {array.dtype}.")
        # torch takes no reversed, read-only or byte-swapped view.
        values = torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float, "C"))
    if is_complex:
        return values.to(torch.complex128).resolve_conj()
    if values.is_complex():
        raise CaloError(f"{name} must be real, but is complex.")
    return values.double()


def take(batch: Batch, rows: Tensor | slice | int) -> Batch:
    return {name: values[rows] for name, values in batch.items()}


def repeat(batch: Batch, times: int) -> Batch:
    """Whole copies of the batch, one after another."""
    return batch if times == 1 else concat([batch] * times)


def concat(batches: Sequence[Batch]) -> Batch:
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def stack(batches: Sequence[Batch]) -> Batch:
    """Allocations as candidates."""
    return {name: torch.stack([batch[name] for batch in batches]) for name in batches[0]}


def as_rows(candidates: Batch) -> Batch:
    """From shape (candidates, sites, ...) to one candidate's sites after another's."""
    return {name: values.flatten(0, 1) for name, values in candidates.items()}


def as_candidates(rows: Batch, candidates: int) -> Batch:
    return {name: values.unflatten(0, (candidates, -1)) for name, values in rows.items()}


def choose(mask: Tensor, chosen: Batch, other: Batch) -> Batch:
    """The first batch's rows where the mask holds, and the second's elsewhere."""
    return {
        name: torch.where(mask.reshape(-1, *[1] * (values.ndim - 1)), values, other[name])
        for name, values in chosen.items()
    }


def put(batch: Batch, rows: Tensor, other: Batch) -> Batch:
    """With `other` in the place of these rows."""
    return {name: values.index_put((rows,), other[name]) for name, values in batch.items()}


def slices(rows: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def values_per_site(batch: Batch) -> int:
    return sum(values[0].numel() for values in batch.values())


def chunks(batch: Batch, scale: float = 1) -> Iterator[slice]:
    """Slices of cache-friendly size, or `scale` times that."""
    sites = max(64, _CHUNK_VALUES / values_per_site(batch))
    return slices(count(batch), max(1, int(scale * sites)))
