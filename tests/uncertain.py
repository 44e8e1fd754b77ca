"""Small problems with hidden parameters, whose answers have closed forms."""

import numpy as np
import torch

import calo
from calo import Constraint, Parameter, Problem, Uniform


def newsvendor(**options):
    """Capacity at a cost, against an exponential demand. The best is mean · ln(1 / cost)."""
    return Problem(
        "newsvendor",
        [
            Parameter("mean", Uniform(1, 3)),
            Parameter("cost", Uniform(0.2, 0.6)),
            Parameter("demand", calo.Exponential(), hidden=True),
        ],
        [calo.Real("capacity", minimum=0, maximum=10)],
        lambda s, x: (
            torch.minimum(x["capacity"], s["mean"] * s["demand"]) - s["cost"] * x["capacity"]
        ),
        **options,
    )


def fading_link(distribution=None, unit=1.0, **constraint):
    """The least powers at which two faded links reach an SNR of 2."""
    return Problem(
        "fading_link",
        [
            Parameter("gain", Uniform(unit, 4 * unit), shape=2),
            Parameter("fading", distribution or calo.Exponential(), shape=2, hidden=True),
        ],
        [calo.Real("p", 2, minimum=0, maximum=500)],
        lambda s, x: x["p"].sum(-1),
        maximize=False,
        constraints=[
            Constraint(
                "snr",
                lambda s, x: s["gain"] * s["fading"] * x["p"],
                **{"at_least": 2 * unit} | constraint,
            )
        ],
    )


def tracking(**options):
    """Two numbers near a noisy target, at a mean squared distance of 1 + 2 · 0.5²."""
    return Problem(
        "tracking",
        [
            Parameter("target", Uniform(-1, 1), shape=2),
            Parameter("error", calo.Normal(0, 0.5), shape=2, hidden=True),
        ],
        [calo.Real("x", 2, minimum=-3, maximum=3)],
        lambda s, x: 1 + (x["x"] - s["target"] - s["error"]).square().sum(-1),
        **{"maximize": False} | options,
    )


def two_stages():
    """The newsvendor, in which what is served follows the demand, up to the capacity."""
    return Problem(
        "two_stages",
        [Parameter("cost", Uniform(0.2, 0.6)), Parameter("demand", Uniform(1, 3), hidden=True)],
        [
            calo.Real("capacity", minimum=0, maximum=5),
            calo.Real("served", minimum=0, maximum="demand", adapts=True),
        ],
        lambda s, x: x["served"] - s["cost"] * x["capacity"],
        constraints=[Constraint("room", lambda s, x: x["capacity"] - x["served"], at_least=0)],
    )


def sounding(**options):
    """A beam from a pilot in noise of equal power. The mean gain is (|pilot|² / 2 + 1) / 2."""

    def sampler(rng, sites, sizes):
        h, noise = rng.standard_normal((2, sites, 3, 2)).view(complex)[..., 0] / np.sqrt(2)
        return {"h": h, "pilot": h + noise}

    return Problem(
        "sounding",
        [
            Parameter("pilot", shape=3, complex=True),
            Parameter("h", shape=3, complex=True, hidden=True),
        ],
        [calo.Beam("w", 3, power=1)],
        lambda s, x: (s["h"] * x["w"]).sum(-1).abs() ** 2,
        **{"sampler": sampler} | options,
    )
