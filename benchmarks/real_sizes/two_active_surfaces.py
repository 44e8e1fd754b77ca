"""The system of the CALO paper with full channels, and a gain and a phase for each element.

Two active surfaces in a row serve three users. Each has a limit on the power that it sends.
"""

from dataclasses import replace

import torch

import calo
from benchmarks.real_sizes.tools import climbed

USERS, ANTENNAS, ELEMENTS, NOISE_W, LIMIT_W = 3, 4, 16, 1e-11, 0.01
STARTS = 32


def paths(site, x):
    first = x["one"][:, :, None] * site["into"]
    between = x["two"][:, :, None] * site["between"]
    second = between @ first + x["two"][:, :, None] * site["into_two"]
    return first, second, between * x["one"][:, None]


def sum_rate(site, x):
    first, second, carried = paths(site, x)
    received = ((site["out_one"] @ first + site["out"] @ second) @ x["w"]).abs() ** 2
    heard = site["out_one"] * x["one"][:, None] + site["out"] @ carried
    gain = (heard.abs() ** 2 + (site["out"] * x["two"][:, None]).abs() ** 2).sum(-1)
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(-1) - signal + NOISE_W * (1 + gain))).sum(-1)


def sent_w(site, x):
    first, second, carried = paths(site, x)
    own = [(x[name].abs() ** 2).sum(1) for name in ("one", "two")]
    noises = own[0], own[1] + (carried.abs() ** 2).sum((1, 2))
    signals = (((path @ x["w"]).abs() ** 2).sum((1, 2)) for path in (first, second))
    return torch.stack([s + NOISE_W * n for s, n in zip(signals, noises, strict=True)], 1)


def in_polar_form(function):
    def of_gains_and_phases(site, x):
        one, two = (x["gain"] * x["phase"]).unbind(1)
        return function(site, {"w": x["w"], "one": one, "two": two})

    return of_gains_and_phases


CHANNELS = {
    "into": (1e-6, (ELEMENTS, ANTENNAS)),
    "into_two": (1e-9, (ELEMENTS, ANTENNAS)),
    "between": (1e-7, (ELEMENTS, ELEMENTS)),
    "out_one": (1e-10, (USERS, ELEMENTS)),
    "out": (1e-7, (USERS, ELEMENTS)),
}
BEAM = calo.Beam("w", (ANTENNAS, USERS), power=1, at_most=True)
with_complex_gains = calo.Problem(
    "two_active_surfaces",
    [calo.Parameter(k, calo.ComplexNormal(v), shape=n) for k, (v, n) in CHANNELS.items()],
    [BEAM, calo.Complex("one", ELEMENTS), calo.Complex("two", ELEMENTS)],
    sum_rate,
    constraints=[calo.Constraint("power", sent_w, at_most=LIMIT_W)],
)
problem = replace(
    with_complex_gains,
    variables=[
        BEAM,
        calo.Real("gain", (2, ELEMENTS), minimum=0),
        calo.Phase("phase", (2, ELEMENTS)),
    ],
    objective=in_polar_form(sum_rate),
    constraints=[calo.Constraint("power", in_polar_form(sent_w), at_most=LIMIT_W)],
)
sites = {name: values.numpy() for name, values in problem.sample(8).items()}


def by_hand(sites):
    """L-BFGS, with each limit met by scaling. The share that is used is a sine's square."""
    rows = {name: torch.tensor(one).repeat_interleave(STARTS, 0) for name, one in sites.items()}
    elements = rows["into"].shape[1]

    def rate(points):
        shares, pairs = points[:, :3, None].sin().unbind(1), points[:, 3:].chunk(2, 1)
        one, two, w = torch.complex(*pairs).split([elements, elements, ANTENNAS * USERS], 1)
        w = shares[2] * w / w.norm(dim=1, keepdim=True)
        x = {"one": one, "two": two, "w": w.reshape(-1, ANTENNAS, USERS)}
        for place, name in enumerate(("one", "two")):
            x[name] = x[name] * shares[place] * (LIMIT_W / sent_w(rows, x)[:, [place]]).sqrt()
        return sum_rate(rows, x)

    shape = len(rows["into"]), 3 + 4 * elements + 2 * ANTENNAS * USERS
    points = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    points[:, :3] = 1.4
    return climbed(rate, points, 1500).view(-1, STARTS).amax(1).numpy()
