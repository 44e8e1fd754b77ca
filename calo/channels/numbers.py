"""One formula for NumPy and for torch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import as_tensor


def alike(*values: Any) -> tuple[Any, ...]:
    """The library, then the values in double precision: as tensors if any is one, or as arrays."""
    if any(isinstance(one, Tensor) for one in values):
        return torch, *(as_tensor("An argument", one) for one in values)
    return np, *(as_tensor("An argument", one).numpy() for one in values)
