"""The scene of Guo, Liang, Chen and Larsson (IEEE TWC 2020), for any sizes."""

import numpy as np

_SURFACE_M, _USERS_M, _RADIUS_M = 200, 200 + 30j, 10  # Places in the complex plane.
_RICIAN = 10
NOISE_DBM = -117.45


def fading(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def draw_scene(
    rng: np.random.Generator, sites: int, sizes: dict[str, int]
) -> dict[str, np.ndarray]:
    users, antennas, elements = (sizes[name] for name in ("users", "antennas", "elements"))

    def steering(length: int, *shape: int) -> np.ndarray:
        angle = rng.uniform(0, 2 * np.pi, (sites, *shape, 1))
        return np.exp(1j * np.pi * np.sin(angle) * np.arange(length))

    def hop(length_m: np.ndarray | float, sight: np.ndarray) -> np.ndarray:
        gain = 10**-3.56 * length_m**-2.2 / (_RICIAN + 1)
        return np.sqrt(gain) * (np.sqrt(_RICIAN) * sight + fading(rng, *sight.shape))

    radius, turn = rng.random((2, sites, users, 1))
    place_m = _USERS_M + _RADIUS_M * np.sqrt(radius) * np.exp(2j * np.pi * turn)
    direct_gain = 10**-3.26 * abs(place_m) ** -3.67
    return {
        "direct": np.sqrt(direct_gain) * fading(rng, sites, users, antennas),
        "bs_ris": hop(_SURFACE_M, steering(elements)[..., None] * steering(antennas, 1).conj()),
        "ris_user": hop(abs(place_m - _SURFACE_M), steering(elements, users)),
        "weight": (1 / direct_gain / (1 / direct_gain).sum(1, keepdims=True))[..., 0],
    }
