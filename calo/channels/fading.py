"""Draws of small-scale fading, for a problem's sampler. Each entry has a mean power of 1."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from calo.channels.arrays import linear_array
from calo.core.errors import CaloError, require_count, require_number
from calo.core.limits import MAX_VALUES

Shape = int | Sequence[int]
_ROUNDING = 1e-6  # Of a correlation's greatest entry. It leaves room for float32.


def _lengths(rng: np.random.Generator, shape: Shape) -> tuple[int, ...]:
    if not isinstance(rng, np.random.Generator):
        raise CaloError(f"The first argument must be a NumPy generator, not {type(rng).__name__}.")
    lengths = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    for length in lengths:
        require_count("Each length of the shape", length, least=0)
    if 2 * math.prod(map(int, lengths)) > MAX_VALUES:
        raise CaloError(f"The shape {lengths} is beyond the limit of {MAX_VALUES:,} real values.")
    return lengths


def rayleigh(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """Rayleigh fading: independent entries from CN(0, 1).

    Examples:
        >>> calo.channels.rayleigh(np.random.default_rng(0), (100, 4, 8)).shape
        (100, 4, 8)
    """
    lengths = _lengths(rng, shape)
    return rng.standard_normal((*lengths, 2)).view(complex)[..., 0] / np.sqrt(2)


def rician(rng: np.random.Generator, sight: Any, k_factor_db: Any) -> np.ndarray:
    """Rician fading: √(K / (K + 1)) · sight + √(1 / (K + 1)) · CN(0, 1).

    Args:
        sight: the line of sight, with entries of modulus 1. Each gets a draw of its own.
        k_factor_db: K, the power of that line over the scattered power. It broadcasts, and may be
            inf for the line alone, or -inf for none.

    Examples:
        >>> sight = calo.channels.linear_array(8, np.zeros(5000))
        >>> h = calo.channels.rician(np.random.default_rng(0), sight, k_factor_db=10)
        >>> h.shape, round(float((abs(h) ** 2).mean()), 1)
        ((5000, 8), 1.0)
    """
    sight, log_k = np.broadcast_arrays(sight, np.asarray(k_factor_db, float) * (np.log(10) / 10))
    if np.isnan(log_k).any():
        raise CaloError("k_factor_db must be a number, not NaN.")
    return np.sqrt(expit(log_k)) * sight + np.sqrt(expit(-log_k)) * rayleigh(rng, sight.shape)


def correlated(rng: np.random.Generator, shape: Shape, correlation: Any) -> np.ndarray:
    """Rayleigh fading whose last axis is correlated: h = R^½ z, so that E[h hᴴ] = R.

    Args:
        correlation: R, of shape (..., n, n), whose first axes broadcast with those of `shape`. Or
            a number ρ for the exponential model (Loyka, 2001), in which Rₖₗ = ρ^(l − k) for l ≥ k.

    Examples:
        >>> h = calo.channels.correlated(np.random.default_rng(0), (20000, 4), 0.7)
        >>> (h[:, :1] * h.conj()).mean(0).real.round(1)
        array([1. , 0.7, 0.5, 0.3])
    """
    white, matrix = rayleigh(rng, shape), np.asarray(correlation, complex)
    length = white.shape[-1]
    if matrix.ndim == 0:
        apart = np.arange(length) - np.arange(length)[:, None]
        matrix = np.where(apart < 0, matrix.conj(), matrix) ** abs(apart)
    if matrix.shape[-2:] != (length, length) or not np.isfinite(matrix).all():
        raise CaloError(f"The correlation must be a finite number, or {length} by {length}.")
    powers, vectors = np.linalg.eigh(matrix)
    slack = _ROUNDING * abs(matrix).max((-2, -1), keepdims=True)
    if (abs(matrix - matrix.conj().mT) > slack).any() or (powers < -slack[..., 0]).any():
        raise CaloError("The correlation must be Hermitian and positive semidefinite, or |ρ| ≤ 1.")
    root = (vectors * np.sqrt(powers.clip(0))[..., None, :]) @ vectors.conj().mT
    return (root @ white[..., None])[..., 0]


def clustered(
    rng: np.random.Generator,
    shape: Shape,
    clusters: int,
    rays: int = 1,
    spread_rad: float = 0.0,
    spacing: float = 0.5,
) -> np.ndarray:
    """A few paths at a linear array, which is the last axis: Σ gain · linear_array(angle) / √paths.

    This is Saleh and Valenzuela's model, as El Ayach et al. (2014) use it for millimetre waves.
    Each gain is from CN(0, 1), and each cluster's angle is uniform from −π/2 to π/2.

    Args:
        rays: the paths of each cluster.
        spread_rad: the standard deviation of their angles about its own, which are Laplacian.

    Examples:
        >>> h = calo.channels.clustered(np.random.default_rng(0), (100, 4, 32), clusters=5)
        >>> h.shape
        (100, 4, 32)
    """
    *each, antennas = _lengths(rng, shape)
    require_count("clusters", clusters)
    require_count("rays", rays)
    require_number("spread_rad", spread_rad)
    paths = *each, clusters, rays
    gain = (rng.normal(size=paths) + 1j * rng.normal(size=paths)) / np.sqrt(2 * clusters * rays)
    angle_rad = rng.uniform(-np.pi / 2, np.pi / 2, (*each, clusters, 1))
    if spread_rad:
        angle_rad = angle_rad + rng.laplace(0, abs(spread_rad) / np.sqrt(2), paths)
    return (gain[..., None] * linear_array(antennas, angle_rad, spacing)).sum((-3, -2))
