"""The truth is a bound: all four antennas in phase, at the waveguide's nearest point."""

import numpy as np

from benchmarks.suite.case import Array, Arrays, Case, Method

WAVELENGTH_M, HEIGHT_M, LENGTH_M, INDEX, ANTENNAS = 299_792_458 / 28e9, 3, 20, 1.4, 4


def truth(site: Arrays) -> Array:
    amplitude = WAVELENGTH_M / (4 * np.pi * np.hypot(site["across_m"], HEIGHT_M))
    return np.log2(1 + 1e10 * ANTENNAS * amplitude**2)


def in_phase(site: Arrays, _: None) -> Arrays:
    """So near the user, the phase turns with the waveguide's own wavelength alone."""
    steps_m = np.arange(ANTENNAS) * WAVELENGTH_M / INDEX
    first_m = (site["along_m"] - steps_m[-1] / 2).clip(0, LENGTH_M - steps_m[-1])
    return {"place_m": first_m[:, None] + steps_m}


EXPERTS = [Method("closed form", in_phase)]
CASE = Case("pinching_antennas", "all in phase at the nearest point", truth, EXPERTS, 200)
