"""Estimates of each row's inverse Hessian, for a quasi-Newton method.

`updated` takes a step, the fall of the gradient along it, and one over their product, or 0 for a
row with nothing to learn. `times` multiplies by the estimate.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_MEMORY = 8  # Pairs of steps. So many fill whole vectors in C.
_LEAST_KEPT = 0.1  # Of a diagonal entry, in one update.


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None] @ matrices.mT)[:, 0]


class Full(NamedTuple):
    """BFGS, which copes best with narrow ridges. The estimate is `scale` times `inverse`."""

    scale: Tensor
    learned: Tensor
    inverse: Tensor

    @classmethod
    def first(cls, point: Tensor) -> "Full":
        scale, eye = torch.ones_like(point[:, 0]), torch.eye(point.shape[1], dtype=point.dtype)
        return cls(scale, scale < 0, eye.expand(len(point), -1, -1))

    def times(self, vector: Tensor) -> Tensor:
        return self.scale[:, None] * _times(self.inverse.mT, vector)

    def updated(self, step: Tensor, fall: Tensor, weight: Tensor) -> "Full":
        image = self.times(fall)
        curved = weight * dot(fall, image)
        # The first pair sets the scale, and later ones may only raise it.
        factor = torch.where((curved > 0) & (~self.learned | (curved < 1)), 1 / curved, 1)
        scale = self.scale * factor
        half = (weight * (1 + curved * factor) / 2)[:, None] * step
        part = (half - (weight * factor)[:, None] * image) * (1 / scale)[:, None]
        inverse = self.inverse + part[..., None] * step[:, None] + step[..., None] * part[:, None]
        return Full(scale, self.learned | (weight > 0), inverse)


class Limited(NamedTuple):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994), with pairs in a ring.

    `triangle` inverts the matrix of each step's products with its own and later falls. The first
    estimate is `scale` times `diagonal`, which learns each coordinate's own scale by the diagonal
    of BFGS's update (Gilbert and Lemaréchal, 1989).
    """

    scale: Tensor
    learned: Tensor
    steps: Tensor
    falls: Tensor
    products: Tensor
    triangle: Tensor
    slot: Tensor
    diagonal: Tensor

    @classmethod
    def first(cls, point: Tensor) -> "Limited":
        scale, (rows, size) = torch.ones_like(point[:, 0]), point.shape
        pairs, square = (point.new_zeros(rows, _MEMORY, n) for n in (size, _MEMORY))
        ones = torch.ones_like(point)
        return cls(scale, scale < 0, pairs, pairs, square[:, 0], square, scale * 0, ones)

    def times(self, vector: Tensor) -> Tensor:
        shares = _times(self.triangle, _times(self.steps, vector))
        rest = self.scale[:, None] * self.diagonal * (vector - _times(self.falls.mT, shares))
        back = _times(self.triangle.mT, self.products * shares - _times(self.falls, rest))
        return rest + _times(self.steps.mT, back)

    def updated(self, step: Tensor, fall: Tensor, weight: Tensor) -> "Limited":
        learns = weight > 0
        new = (self.slot[:, None] == torch.arange(_MEMORY, dtype=step.dtype)) & learns[:, None]
        steps = torch.where(new[..., None], step[:, None], self.steps)
        falls = torch.where(new[..., None], fall[:, None], self.falls)
        products, fresh = torch.where(new, (1 / weight)[:, None], self.products), new.double()
        kept = self.triangle * (1 - fresh)[..., None] * (1 - fresh)[:, None]
        column = weight[:, None] * (fresh - _times(kept, _times(steps, fall)))
        triangle = kept + column[..., None] * fresh[:, None]
        scale = torch.where(learns, 1 / (weight * dot(fall, fall * self.diagonal)), self.scale)
        hessian = (1 / scale)[:, None] / self.diagonal
        image = hessian * step
        change = weight[:, None] * fall * fall - image * image * (1 / dot(image, step))[:, None]
        hessian = torch.maximum(hessian + change, _LEAST_KEPT * hessian)
        diagonal = torch.where(learns[:, None], (1 / scale)[:, None] / hessian, self.diagonal)
        slot = (self.slot + learns.double()) % _MEMORY
        return Limited(
            scale, self.learned | learns, steps, falls, products, triangle, slot, diagonal
        )


Curvature = Full | Limited
