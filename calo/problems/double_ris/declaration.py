"""The link's parameters, budgets and network inputs, which its variants share."""

import torch
from torch import Tensor

from calo import Batch, Budget, Parameter
from calo.problems.double_ris.physics import amplitude_gains, link_of, to_watts


def _level(name: str, aliases: list[str], low: float, high: float, hint: str) -> Parameter:
    return Parameter(f"{name}_dbm", unit="dBm", low=low, high=high, aliases=aliases, hint=hint)


def _power(name: str, alias: str) -> Parameter:
    return _level(name, [alias], -60, 80, f"if it is in milliwatts, call the column {name}_mw")


def _noise(name: str, index: int) -> Parameter:
    aliases = [f"delta{index}", f"delta{index}^2", f"δ{index}²", f"δ{index}"]
    hint = f"noise in dBm is negative, such as -70; if it is in watts, call the column {name}_w"
    return _level(name, aliases, -200, -10, hint)


PARAMETERS = [
    Parameter(
        "distance_m",
        unit="m",
        low=1,
        high=1e6,
        aliases=["D"],
        hint="if it is in kilometres, call the column distance_km",
    ),
    Parameter("antennas", low=1, high=1e5, integer=True, aliases=["M"]),
    Parameter("height_m", unit="m", low=0.01, high=1e5, aliases=["H"]),
    _power("ris_power", "P_F"),
    _power("bs_power", "P_B"),
    Parameter(
        "elements", low=2, high=1e6, integer=True, aliases=["N"], hint="each surface needs one"
    ),
    Parameter(
        "ref_gain_db",
        unit="dB",
        low=-150,
        high=-1,
        aliases=["beta", "β"],
        hint="a path loss needs a minus sign; if it is a ratio, call the column ref_gain_linear",
    ),
    _noise("noise_ris1", 1),
    _noise("noise_ris2", 2),
    _noise("noise_user", 0),
    Parameter("min_spacing_m", unit="m", low=0, high=1e6, default=0),
]


def _least_placement_m(site: Batch) -> Tensor:
    middle = torch.tensor([[0.0], [1.0], [0.0]], dtype=torch.float64)
    return (middle * site["min_spacing_m"]).T


def _ris_power_w(site: Batch) -> Tensor:
    return to_watts(site["ris_power_dbm"])


BUDGETS = [
    Budget("placement", ["x1_m", "x2_m", "x3_m"], "distance_m", minimum=_least_placement_m),
    Budget("power", ["p1_w", "p2_w"], _ris_power_w),
    Budget("elements", ["n1", "n2"], "elements", minimum=1, integer=True),
]

# The two regimes: a long middle hop, or both surfaces side by side with little power on the first.
STARTS = [{"placement": [0, 2, 0]}, {"placement": [0, -8, 0], "power": [-8, 0]}]

DEFAULT_SITE = {
    "distance_m": 100,
    "antennas": 4,
    "height_m": 2,
    "ris_power_dbm": 26,
    "bs_power_dbm": 30,
    "elements": 750,
    "ref_gain_db": -30,
    "noise_ris1_dbm": -70,
    "noise_ris2_dbm": -70,
    "noise_user_dbm": -80,
}


def features(site: Batch) -> Tensor:
    """Logarithms of the five dimensionless ratios that the best shares depend on."""
    link, power_w = link_of(site), to_watts(site["ris_power_dbm"])
    area, elements = site["distance_m"] * site["distance_m"], site["elements"]
    ratios = [
        link.hop1 * power_w / link.hop3,
        link.hop2 / (link.hop3 * elements),
        link.height_sq / area,
        link.hop1 * area,
        elements,
    ]
    return torch.stack(ratios).log().T


def outputs(site: Batch, allocation: Batch) -> Batch:
    return dict(zip(("gain1", "gain2"), amplitude_gains(site, allocation), strict=True))


def notes(site: Batch, allocation: Batch) -> Batch:
    short = "middle hop under 1 m (not physical; set min_spacing_m, or use double_ris_multiuser)"
    return {
        short: allocation["placement"][:, 1] < 1,
        "amplifier gain under 1": torch.minimum(*amplitude_gains(site, allocation)) < 1,
    }
