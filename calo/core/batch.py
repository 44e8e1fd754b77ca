"""Batches: dictionaries of float64 tensors whose first axis runs over sites."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

Batch = dict[str, Tensor]

# About this many input values at a time keep a solver's intermediates in the CPU's cache.
_CHUNK_VALUES = 100_000


def count(batch: Batch) -> int:
    return next(iter(batch.values())).shape[0]


def as_float64(batch: Batch) -> Batch:
    return {name: torch.as_tensor(values, dtype=torch.float64) for name, values in batch.items()}


def take(batch: Batch, rows: Tensor | slice | int) -> Batch:
    return {name: values[rows] for name, values in batch.items()}


def repeat(batch: Batch, times: int) -> Batch:
    """Whole copies of the batch, one after another."""
    return batch if times == 1 else concat([batch] * times)


def concat(batches: Sequence[Batch]) -> Batch:
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def slices(rows: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def values_per_site(batch: Batch) -> int:
    return sum(values[0].numel() for values in batch.values())


def chunks(batch: Batch, scale: float = 1) -> Iterator[slice]:
    """Slices of cache-friendly size, or `scale` times that."""
    sites = max(64, _CHUNK_VALUES / values_per_site(batch))
    return slices(count(batch), max(1, int(scale * sites)))
