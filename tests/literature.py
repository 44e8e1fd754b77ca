"""Problems from the literature, and variants of the gallery's, each with an independent truth.

Every function here returns a problem and its truth, a function of NumPy sites.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

import calo
from benchmarks.suite.case import named
from benchmarks.suite.cases.downlink import converged_rate
from benchmarks.suite.cases.least_power import uplink_gains
from benchmarks.suite.tools import adjoint, sinr, slsqp


def from_gallery(name, **sizes):
    problem = named(name).problem()
    return replace(problem, sizes={**problem.sizes, **sizes}), named(name).truth


def downlink(users=4, antennas=8, power=10.0, channels=None):
    """`channels` are rows to draw from, in units of the noise."""
    source = calo.ComplexNormal() if channels is None else channels
    problem = calo.Problem(
        "downlink",
        [calo.Parameter("h", source, shape=("users", "antennas"))],
        [calo.Beam("w", ("antennas", "users"), power=power)],
        lambda site, x: torch.log2(1 + sinr(site["h"], x["w"])).sum(-1),
        sizes={"users": users, "antennas": antennas},
    )
    return problem, lambda site: converged_rate(site["h"], power)


def max_min_beams(users=4, antennas=8, power=10.0, channels=None):
    def duality(site):
        uplink = np.full(site["h"].shape[:2], power / users)
        for _ in range(300):
            needs = 1 / uplink_gains(site["h"], uplink)
            uplink = power * needs / needs.sum(-1, keepdims=True)
        return power / needs.sum(-1)

    given, _ = downlink(users, antennas, power, channels)
    least = lambda site, x: sinr(site["h"], x["w"]).amin(-1)  # noqa: E731
    return replace(given, name="max_min_beams", objective=least), duality


def least_power(bounded=True):
    problem, truth = from_gallery("least_power")
    beam = calo.Beam("w", ("antennas", "users"), power=40, at_most=True)
    return replace(problem, variables=[beam]) if bounded else problem, truth


def sleeping_cells(cells=5):
    """Each cell that is on costs 0.3 W, and only those may send."""

    def every_choice(site):
        gain, costs = -np.sort(-site["gain"]), []
        for on in range(1, cells + 1):
            low, high = np.zeros(len(gain)), np.full(len(gain), 10.0)
            for _ in range(60):
                p = (((low + high) / 2)[:, None] - 1 / gain[:, :on]).clip(0, 1)
                enough = np.log2(1 + gain[:, :on] * p).sum(-1) >= site["rate"]
                low, high = np.where(enough, [low, (low + high) / 2], [(low + high) / 2, high])
            costs.append(np.where(high < 10, 0.3 * on + p.sum(-1), np.nan))
        return np.fmin.reduce(costs)

    def rate(site, x):
        return torch.log2(1 + site["gain"] * x["p"]).sum(-1)

    problem = calo.Problem(
        "sleeping_cells",
        [
            calo.Parameter("gain", calo.Uniform(0.5, 20, log=True), shape="cells"),
            calo.Parameter("rate", calo.Uniform(1, 8)),
        ],
        [calo.Binary("on", "cells"), calo.Real("p", "cells", 0, 1)],
        lambda site, x: (0.3 * x["on"] + x["p"]).sum(-1),
        maximize=False,
        constraints=[
            calo.Constraint("rate", rate, at_least="rate"),
            calo.Constraint("off", lambda site, x: x["p"] - x["on"], at_most=0),
        ],
        sizes={"cells": cells},
    )
    return problem, every_choice


def _best_of_starts(cost, limits, starts):
    """The least cost at which all limits are at least 0. Both take points with a leading axis."""

    def with_slopes(function, z):
        steps = 1e-6 * np.eye(len(z))
        return ((function(z + steps) - function(z - steps)) / 2e-6).T

    limit = {
        "type": "ineq",
        "fun": lambda z: limits(z[None])[0],
        "jac": partial(with_slopes, limits),
    }
    ends = np.array(
        [
            slsqp(lambda z: (cost(z[None])[0], with_slopes(cost, z)), z, constraints=limit)
            for z in starts
        ]
    )
    return np.where(limits(ends).min(1) > -1e-7, cost(ends), np.inf).min()


def wiretap(antennas=6, power=10.0):
    """The secrecy rate against an eavesdropper with three antennas (Khisti and Wornell, 2010)."""

    def secrecy_rate(site, x):
        meant = (site["h"] * x["w"]).sum(-1).abs() ** 2
        overheard = ((site["eve"] @ x["w"][..., None]).abs() ** 2).sum((1, 2))
        return torch.log2(1 + meant) - torch.log2(1 + overheard)

    def generalised_eigenvalue(site):
        ours, theirs = (
            np.eye(antennas) + power * adjoint(h) @ h for h in (site["h"][:, None], site["eve"])
        )
        return np.log2(np.linalg.eigvals(np.linalg.solve(theirs, ours)).real.max(1))

    shapes = {"h": antennas, "eve": (3, antennas)}
    parameters = [calo.Parameter(k, calo.ComplexNormal(), shape=n) for k, n in shapes.items()]
    beam = calo.Beam("w", antennas, power, at_most=True)
    return calo.Problem("wiretap", parameters, [beam], secrecy_rate), generalised_eigenvalue


def power_splitting(users=3, antennas=4):
    """The least power for SINRs and harvested powers (Shi, Liu, Xu and Zhang, 2014).

    Each user decodes a share of what it receives, and harvests the rest.
    """

    def decoded(site, x):
        return sinr(site["h"], x["w"], 0.01 + 1 / x["share"])

    def harvested(site, x):
        return 0.5 * (1 - x["share"]) * ((abs(site["h"] @ x["w"]) ** 2).sum(-1) + 0.01)

    def least(h, rng):
        def limits(z):
            beams = (z[:, users::2] + 1j * z[:, users + 1 :: 2]).reshape(-1, antennas, users)
            x = {"w": beams, "share": 1 / (1 + np.exp(-z[:, :users].clip(-30, 30)))}
            return np.log(np.hstack([decoded({"h": h}, x) / 10, harvested({"h": h}, x) / 5]))

        starts = rng.normal(size=(5, users + 2 * users * antennas))
        return _best_of_starts(lambda z: (z[:, users:] ** 2).sum(1), limits, starts)

    problem = calo.Problem(
        "power_splitting",
        [calo.Parameter("h", calo.ComplexNormal(), shape=(users, antennas))],
        [calo.Complex("w", (antennas, users)), calo.Real("share", users, 0, 1)],
        lambda site, x: (x["w"].abs() ** 2).sum((1, 2)),
        maximize=False,
        constraints=[
            calo.Constraint("sinr", decoded, at_least=10),
            calo.Constraint("harvest", harvested, at_least=5),
        ],
    )
    return problem, lambda site: np.array([least(h, np.random.default_rng(0)) for h in site["h"]])


def rate_splitting(users=3, antennas=3, power=100.0):
    """The sum rate with a common stream, which every user decodes (Mao, Clerckx and Li, 2018)."""

    def ratios(h, common, private):
        heard = (abs(h @ private) ** 2).sum(-1) + 1
        return abs(h @ common[..., None])[..., 0] ** 2 / heard, sinr(h, private)

    def sum_rate(site, x):
        common, private = ratios(site["h"], x["common"], x["private"])
        return torch.log2(1 + common).amin(-1) + torch.log2(1 + private).sum(-1)

    def spent(site, x):
        return (x["common"].abs() ** 2).sum(1) + (x["private"].abs() ** 2).sum((1, 2))

    def most(h, rng):
        def rates(z):
            beams = (z[:, 1::2] + 1j * z[:, 2::2]).reshape(-1, antennas, 1 + users)
            beams *= math.sqrt(power) / np.linalg.norm(beams, axis=(1, 2), keepdims=True)
            return [np.log2(1 + one) for one in ratios(h, beams[..., 0], beams[..., 1:])]

        starts = rng.normal(size=(20, 1 + 2 * antennas * (1 + users)))
        cost = lambda z: -z[:, 0] - rates(z)[1].sum(1)  # noqa: E731
        return -_best_of_starts(cost, lambda z: rates(z)[0] - z[:, :1], starts)

    problem = calo.Problem(
        "rate_splitting",
        [calo.Parameter("h", calo.ComplexNormal(), shape=(users, antennas))],
        [calo.Complex("common", antennas), calo.Complex("private", (antennas, users))],
        sum_rate,
        constraints=[calo.Constraint("power", spent, at_most=power)],
    )
    return problem, lambda site: np.array([most(h, np.random.default_rng(0)) for h in site["h"]])


def three_links():
    """Energy efficiency, with cross gains as strong as the direct ones."""
    given, truth = from_gallery("energy_efficiency")
    problem = calo.Problem(
        "three_links",
        [calo.Parameter("gain", calo.Uniform(1, 1000, log=True), shape=("links", "links"))],
        [calo.Real("p", "links", minimum=0, maximum=1)],
        given.objective,
        sizes={"links": 3},
    )
    return problem, lambda site: truth(site | {"most_w": np.ones(len(site["gain"]))})
