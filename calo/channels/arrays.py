"""The responses of antenna arrays. They take NumPy or torch, and serve inside an objective."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from calo.channels.numbers import alike
from calo.core.limits import require_length


def _with_places(antennas: Any, *values: Any) -> tuple[Any, ...]:
    """The library, the antennas' places, and the values with a last axis for them."""
    if isinstance(antennas, Tensor | np.ndarray | list | tuple) and np.ndim(antennas):
        library, places, *others = alike(antennas, *values)
    else:
        require_length("antennas", antennas)
        library, *others = alike(*values)
        places = library.arange(antennas, dtype=library.float64)
    return library, places, *(one[..., None] for one in others)


def linear_array(antennas: Any, angle_rad: Any, spacing: Any = 0.5) -> Any:
    """The response of a linear array to a plane wave: exp(2πi · spacing · n · sin angle).

    Args:
        antennas: their number, so that n = 0, 1, 2, ...; or each one's own n on a last axis, as
            for antennas that move.
        angle_rad: from broadside, of any shape.
        spacing: in wavelengths.

    Returns:
        Entries of modulus 1, of shape (..., antennas). They are a tensor if any argument is.

    Examples:
        >>> calo.channels.linear_array(3, np.pi / 6).round(6)
        array([ 1.+0.j,  0.+1.j, -1.+0.j])
    """
    library, n, angle_rad, spacing = _with_places(antennas, angle_rad, spacing)
    return library.exp(2j * math.pi * (spacing * library.sin(angle_rad) * n))


def planar_array(
    rows: int, columns: int, azimuth_rad: Any, elevation_rad: Any, spacing: Any = 0.5
) -> Any:
    """The response of an upright planar array, such as a reflecting surface, to a plane wave.

    The element in row m and column n has
    exp(2πi · spacing · (m · sin elevation + n · cos elevation · sin azimuth)).

    Args:
        azimuth_rad: from broadside, to the side.
        elevation_rad: upwards. The two broadcast.
        spacing: in wavelengths.

    Returns:
        Entries of modulus 1, row after row, of shape (..., rows · columns).

    Examples:
        >>> calo.channels.planar_array(4, 8, np.zeros(5), 0.3).shape
        (5, 32)
    """
    require_length("rows", rows)
    require_length("columns", columns)
    library, azimuth_rad, elevation_rad, spacing = alike(azimuth_rad, elevation_rad, spacing)
    up = linear_array(rows, elevation_rad, spacing)
    along = linear_array(columns, azimuth_rad, spacing * library.cos(elevation_rad))
    grid = up[..., :, None] * along[..., None, :]
    return grid.reshape(*grid.shape[:-2], rows * columns)


def near_field_array(
    antennas: Any, angle_rad: Any, distance_m: Any, wavelength_m: Any, spacing: Any = 0.5
) -> Any:
    """The response of a linear array to a spherical wave: exp(−2πi (rₙ − r) / λ).

    The source is r from the place n = 0, and rₙ = √(r² + xₙ² − 2 r xₙ sin angle) from the antenna
    at xₙ = n · spacing · λ. Far away this is `linear_array`, whose arguments it shares.

    Returns:
        Entries of modulus 1, of shape (..., antennas).

    Examples:
        >>> focus = calo.channels.near_field_array(256, 0.0, [5, 20, 1e6], wavelength_m=0.01)
        >>> abs(focus.mean(-1)).round(2)  # What a beam for the far field gives at each distance.
        array([0.14, 0.27, 1.  ])
    """
    library, n, angle_rad, r_m, wavelength_m, spacing = _with_places(
        antennas, angle_rad, distance_m, wavelength_m, spacing
    )
    x_m = n * spacing * wavelength_m
    # The difference of the squares keeps its digits however far the source is.
    more_m2 = x_m * (x_m - 2 * r_m * library.sin(angle_rad))
    further_m = more_m2 / (library.sqrt(r_m * r_m + more_m2) + r_m)
    return library.exp(-2j * math.pi * (further_m / wavelength_m))
