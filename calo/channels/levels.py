"""Decibels and path loss. They take numbers, NumPy or torch, and serve inside an objective."""

from typing import Any

from calo.channels.numbers import alike


def from_db(level_db: Any) -> Any:
    """A ratio of powers, 10^(level / 10). Its square root is the ratio of amplitudes.

    Examples:
        >>> calo.channels.from_db([0, 10, -30])
        array([1.e+00, 1.e+01, 1.e-03])
    """
    return 10 ** (alike(level_db)[1] / 10)


def to_db(ratio: Any) -> Any:
    """A ratio of powers in decibels, 10 log₁₀ ratio.

    Examples:
        >>> float(calo.channels.to_db(100))
        20.0
    """
    library, ratio = alike(ratio)
    return 10 * library.log10(ratio)


def dbm_to_w(power_dbm: Any) -> Any:
    """A power in watts, 10^(power / 10 − 3).

    Examples:
        >>> float(calo.channels.dbm_to_w(30))
        1.0
    """
    return 10 ** (alike(power_dbm)[1] / 10 - 3)


def path_loss_db(distance_m: Any, at_reference_db: Any, exponent: Any, reference_m: Any = 1) -> Any:
    """The loss at a distance: at_reference + 10 · exponent · log₁₀(distance / reference).

    Free space has the exponent 2, and loses 20 log₁₀(4π / λ) at 1 m. The power gain is
    `from_db(-loss_db)`.

    Examples:
        >>> float(calo.channels.path_loss_db(100, 30, 2.2))
        74.0
    """
    _, distance_m, at_reference_db, exponent, reference_m = alike(
        distance_m, at_reference_db, exponent, reference_m
    )
    return at_reference_db + exponent * to_db(distance_m / reference_m)
