"""Estimates of each row's inverse Hessian, for a quasi-Newton method.

`updated` takes a step, the fall of the gradient along it, and one over their product, or 0 for a
row with nothing to learn. It returns the new estimate, and its product with the gradient.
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

    def updated(
        self, step: Tensor, fall: Tensor, weight: Tensor, gradient: Tensor, direction: Tensor
    ) -> tuple["Full", Tensor]:
        """The next estimate and direction. `direction` is the one from before the step."""
        product = self.scale[:, None] * _times(self.inverse.mT, gradient)
        image = direction - product
        curved = weight * dot(fall, image)
        # The first pair sets the scale, and later ones may only raise it.
        factor = torch.where((curved > 0) & (~self.learned | (curved < 1)), 1 / curved, 1)
        scale = self.scale * factor
        half = (weight * (1 + curved * factor) / 2)[:, None] * step
        half = half - (weight * factor)[:, None] * image
        part = half * (1 / scale)[:, None]
        inverse = self.inverse + part[..., None] * step[:, None] + step[..., None] * part[:, None]
        product = factor[:, None] * product + dot(step, gradient)[:, None] * half
        product = product + dot(half, gradient)[:, None] * step
        return Full(scale, self.learned | (weight > 0), inverse), product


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
    seen: Tensor  # The steps' products with the last gradient.

    @classmethod
    def first(cls, point: Tensor) -> "Limited":
        scale, (rows, size) = torch.ones_like(point[:, 0]), point.shape
        pairs, square = (point.new_zeros(rows, _MEMORY, n) for n in (size, _MEMORY))
        row, ones = square[:, 0], torch.ones_like(point)
        return cls(scale, scale < 0, pairs, pairs, row, square, scale * 0, ones, row)

    def updated(
        self, step: Tensor, fall: Tensor, weight: Tensor, gradient: Tensor, direction: Tensor
    ) -> tuple["Limited", Tensor]:
        learns = weight > 0
        new = (self.slot[:, None] == torch.arange(_MEMORY, dtype=step.dtype)) & learns[:, None]
        steps = torch.where(new[..., None], step[:, None], self.steps)
        falls = torch.where(new[..., None], fall[:, None], self.falls)
        products = torch.where(new, (1 / weight)[:, None], self.products)
        seen, fresh = _times(steps, gradient), new.double()
        kept = self.triangle * (1 - fresh)[..., None] * (1 - fresh)[:, None]
        column = weight[:, None] * (fresh - _times(kept, self.seen - seen))
        triangle = kept + column[..., None] * fresh[:, None]
        scale = torch.where(learns, 1 / (weight * dot(fall, fall * self.diagonal)), self.scale)
        hessian = (1 / scale)[:, None] / self.diagonal
        image = hessian * step
        change = weight[:, None] * fall * fall - image * image * (1 / dot(image, step))[:, None]
        hessian = torch.maximum(hessian + change, _LEAST_KEPT * hessian)
        diagonal = torch.where(learns[:, None], (1 / scale)[:, None] / hessian, self.diagonal)

        shares = _times(triangle, seen)
        rest = scale[:, None] * diagonal * (gradient - _times(falls.mT, shares))
        back = _times(triangle.mT, products * shares - _times(falls, rest))
        slot = (self.slot + learns.double()) % _MEMORY
        pairs = steps, falls, products, triangle, slot
        found = Limited(scale, self.learned | learns, *pairs, diagonal, seen)
        return found, rest + _times(steps.mT, back)


Curvature = Full | Limited
