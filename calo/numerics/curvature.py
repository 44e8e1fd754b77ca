"""Estimates of an inverse Hessian for each of many climbs, which run along the last axis."""

import numpy as np

_FULL_UP_TO = 32
_MEMORY = 8


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("nc,nc->c", a, b)


class Full:
    """BFGS, which copes best with narrow ridges."""

    def __init__(self, scale: np.ndarray, size: int) -> None:
        self.inverse = np.eye(size)[..., None] * scale
        self.fresh = np.ones(len(scale), bool)

    def learn(self, step: np.ndarray, change: np.ndarray, weight: np.ndarray) -> None:
        """`weight` is 1 / (step · change), or 0 for a climb that has nothing to learn."""
        image = self.times(change)
        curved = weight * dot(change, image)
        # The first pair sets the scale, and later ones may only raise it.
        rescaled = (weight > 0) & (self.fresh | (curved < 1))
        self.scale_by(factor := np.where(rescaled, 1 / curved, 1))
        self.fresh &= ~rescaled
        half = weight * ((1 + curved * factor) / 2 * step - image * factor)
        update = half[:, None] * step
        self.inverse += update
        self.inverse += update.swapaxes(0, 1)

    def times(self, vector: np.ndarray) -> np.ndarray:
        return np.einsum("mnc,nc->mc", self.inverse, vector)

    def scale_by(self, factor: np.ndarray) -> None:
        self.inverse *= factor

    def keep(self, climbs: np.ndarray) -> None:
        self.inverse, self.fresh = self.inverse.take(climbs, -1), self.fresh[climbs]


class Limited:
    """L-BFGS, whose memory grows only linearly with the number of variables."""

    def __init__(self, scale: np.ndarray) -> None:
        self.scale = scale
        self.pairs: list[tuple[np.ndarray, ...]] = []

    def learn(self, step: np.ndarray, change: np.ndarray, weight: np.ndarray) -> None:
        self.pairs = [*self.pairs[1 - _MEMORY :], (step, change, weight)]
        self.scale = np.where(weight > 0, 1 / (weight * dot(change, change)), self.scale)

    def times(self, vector: np.ndarray) -> np.ndarray:
        vector, shares = vector.copy(), []
        for step, change, weight in reversed(self.pairs):
            shares.append(weight * dot(step, vector))
            vector -= shares[-1] * change
        vector *= self.scale
        for step, change, weight in self.pairs:
            vector += (shares.pop() - weight * dot(change, vector)) * step
        return vector

    def scale_by(self, factor: np.ndarray) -> None:
        self.scale = self.scale * factor
        self.pairs = [
            (step, change / factor, weight * factor) for step, change, weight in self.pairs
        ]

    def keep(self, climbs: np.ndarray) -> None:
        self.scale = self.scale[climbs]
        self.pairs = [tuple(array.take(climbs, -1) for array in pair) for pair in self.pairs]


def new_curvature(scale: np.ndarray, size: int) -> Full | Limited:
    return Full(scale, size) if size <= _FULL_UP_TO else Limited(scale)
