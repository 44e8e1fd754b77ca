"""The inverse of a Hermitian, positive definite matrix.

It is an operation of its own, since in a graph it needs no pivoting and half the arithmetic.
"""

from typing import Any

import torch
from torch import Tensor

_LIBRARY = torch.library.Library("calo", "FRAGMENT")
_LIBRARY.define("definite_inverse(Tensor matrix) -> Tensor")
_LIBRARY.impl("definite_inverse", lambda matrix: torch.linalg.inv_ex(matrix).inverse, "CPU")


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrix: Tensor) -> Tensor:
        context.save_for_backward(inverse := torch.ops.calo.definite_inverse(matrix))
        return inverse

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        (inverse,) = context.saved_tensors
        return -(inverse @ gradient @ inverse)


def definite_inverse(matrix: Tensor) -> Tensor:
    return _Inverse.apply(matrix)
