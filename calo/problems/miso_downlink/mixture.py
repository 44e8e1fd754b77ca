"""Channels to train on: any spread of gains and any correlation, with no need of Sionna."""

import numpy as np

from calo.channels import from_db, rayleigh

_LOSS_DB, _MOST_SPREAD_DB = (95, 135), 25
_WEIGHTED, _LEFT_OUT = 0.3, 0.05  # Shares of the sites, and of their users.


def draw_mixture(
    rng: np.random.Generator, sites: int, sizes: dict[str, int]
) -> dict[str, np.ndarray]:
    """Channels whose power falls off around one direction, as virtual ones do (Sayeed, 2002)."""
    users, antennas = sizes["users"], sizes["antennas"]
    sector, breadth, spread, imbalance = rng.random((4, sites, 1, 1))
    direction = sector * rng.random((sites, users, 1))
    width = 10 ** (2.5 * breadth - 2 + 0.3 * rng.standard_normal((sites, users, 1)))
    apart = abs(np.arange(antennas) / antennas - direction)
    profile = np.exp(-np.minimum(apart, 1 - apart) / np.maximum(width, 0.3 / antennas)) + 1e-4
    loss_db = rng.uniform(*_LOSS_DB, (sites, 1, 1))
    loss_db = loss_db + _MOST_SPREAD_DB * spread * rng.standard_normal((sites, users, 1))
    gain = profile / profile.sum(-1, keepdims=True) * from_db(-loss_db)
    fading = rayleigh(rng, (sites, users, antennas))
    weight = np.exp(1.5 * imbalance[..., 0] * rng.standard_normal((sites, users)))
    weight[:, 1:] *= rng.random((sites, users - 1)) > _LEFT_OUT
    weight /= weight.mean(-1, keepdims=True)
    return {
        "channel": np.fft.fft(np.sqrt(gain) * fading),
        "weight": np.where(rng.random((sites, 1)) < _WEIGHTED, weight, 1),
    }
