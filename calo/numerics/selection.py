"""The highest of many values."""

import numpy as np
import torch
from torch import Tensor


def highest(values: Tensor, count: int) -> Tensor:
    """The places of each row's highest values, in any order."""
    if type(values) is Tensor:  # NumPy's selection is quicker, but takes no subclass.
        return torch.from_numpy(np.argpartition(values.numpy(), -count)[:, -count:].copy())
    return values.topk(count, sorted=False).indices
