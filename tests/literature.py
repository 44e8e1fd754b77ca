"""Problems from the literature that the gallery lacks, each with a truth that owes nothing to calo.

Every function here returns a problem and its truth, a function of NumPy sites.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.optimize
import torch

import calo

NOISE_W = 10**-12.4  # -94 dBm


def sinr(h, beams, noise=1.0):
    received = abs(h @ beams) ** 2
    signal = received.diagonal(0, -2, -1)
    return signal / (received.sum(-1) - signal + noise)


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / math.sqrt(2)


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def wmmse_beams(h, power, steps):
    """From regularised zero-forcing with equal powers. The noise is 1."""
    users = h.shape[1]
    gram = h @ adjoint(h)
    beams = adjoint(h) @ np.linalg.inv(gram + users / power * np.eye(users))
    beams *= math.sqrt(power / users) / np.linalg.norm(beams, axis=1, keepdims=True)
    for _ in range(steps):
        received = h @ beams
        gain = received.diagonal(0, 1, 2) / ((abs(received) ** 2).sum(-1) + 1)
        weight = 1 + sinr(h, beams)
        load = weight * abs(gain) ** 2
        system = load[..., None] * gram + (load.sum(-1) / power)[:, None, None] * np.eye(users)
        beams = adjoint(h) @ np.linalg.inv(system) * (weight * gain)[:, None]
        beams *= math.sqrt(power) / np.linalg.norm(beams, axis=(1, 2), keepdims=True)
    return beams


def wmmse(h, power):
    return np.log2(1 + sinr(h, wmmse_beams(h, power, 400))).sum(-1)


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
    return problem, lambda site: wmmse(site["h"], power)


def _cell(near_m, far_m):
    def draw(rng, sites, sizes):
        km = rng.uniform(near_m, far_m, (sites, sizes["users"], 1)) / 1000
        amplitude = 10 ** (-(128.1 + 37.6 * np.log10(km)) / 20)
        return {"h": amplitude * normal(rng, sites, sizes["users"], sizes["antennas"])}

    return draw


def uplink_gains(h, uplink):
    """Each user's SINR for each watt of its own, behind the best receiver. The noise is 1."""
    gram = h @ adjoint(h)
    seen = np.linalg.solve(np.eye(h.shape[1]) + gram * uplink[:, None], gram)
    gain = seen.diagonal(0, 1, 2).real
    return gain / (1 - uplink * gain)


def duality_beams(h, target, steps):
    """Of the least power, by uplink-downlink duality. The noise is 1."""
    gram, identity = h @ adjoint(h), np.eye(h.shape[1])
    uplink = target / gram.diagonal(0, 1, 2).real
    for _ in range(steps):
        kept = np.linalg.inv(identity + uplink[..., None] * gram).diagonal(0, 1, 2).real
        uplink = target * uplink * kept / (1 - kept)
    beams = adjoint(h) @ np.linalg.inv(identity + uplink[..., None] * gram)
    received = abs(h @ beams) ** 2
    system = identity * received * (1 + 1 / target)[..., None] - received
    return beams * np.sqrt(np.linalg.solve(system, np.ones((*target.shape, 1)))).swapaxes(1, 2)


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


def least_power(users=4, antennas=8, bounded=True):
    def duality(site):
        h, target = site["h"] / math.sqrt(NOISE_W), site["target"]
        uplink = np.zeros(target.shape)
        for _ in range(1000):
            uplink = target / uplink_gains(h, uplink)
        return uplink.sum(-1)

    shape = "antennas", "users"
    problem = calo.Problem(
        "least_power",
        [
            calo.Parameter("h", shape=("users", "antennas"), complex=True),
            calo.Parameter("target", calo.Uniform(1, 10**1.5, log=True), shape="users"),
        ],
        [calo.Beam("w", shape, power=40, at_most=True) if bounded else calo.Complex("w", shape)],
        lambda site, x: (x["w"].abs() ** 2).sum((1, 2)),
        maximize=False,
        constraints=[
            calo.Constraint("sinr", lambda s, x: sinr(s["h"], x["w"], NOISE_W), at_least="target")
        ],
        sampler=_cell(50, 250),
        sizes={"users": users, "antennas": antennas},
    )
    return problem, duality


def _slsqp(cost, start, **options):
    settings = {"maxiter": 500, "ftol": 1e-12}
    return scipy.optimize.minimize(
        cost, start, jac=True, method="SLSQP", options=settings, **options
    )


def multicast(starts=80):
    def least_norm(h, rng):
        """Of a beam that gives each user 1, which is one over the least SNR at 1 W."""
        unit = np.linalg.norm(h, axis=1).min()
        parts = np.block([[[h.real, -h.imag]], [[h.imag, h.real]]]) / unit
        gains = lambda z: ((parts @ z) ** 2).sum(0)  # noqa: E731
        limit = {
            "type": "ineq",
            "fun": lambda z: gains(z) - 1,
            "jac": lambda z: 2 * ((parts @ z)[..., None] * parts).sum(0),
        }
        firsts = (z / gains(z).min() ** 0.5 for z in rng.normal(size=(starts, parts.shape[-1])))
        ends = (_slsqp(lambda z: (z @ z, 2 * z), z, constraints=limit).x for z in firsts)
        return max(gains(z).min() / (z @ z) for z in ends) * unit**2 / NOISE_W

    problem = calo.Problem(
        "multicast",
        [calo.Parameter("h", shape=("users", "antennas"), complex=True)],
        [calo.Beam("w", "antennas", power=1)],
        lambda site, x: ((site["h"] @ x["w"][..., None]).abs() ** 2 / NOISE_W).amin((1, 2)),
        sampler=_cell(100, 200),
        sizes={"users": 12, "antennas": 8},
    )
    return problem, lambda s: np.array([least_norm(h, np.random.default_rng(0)) for h in s["h"]])


def movable_antennas():
    def rate(site, x):
        turns = x["position"][..., None] * site["angle"].cos()[:, None]
        h = (site["g"][:, None] * torch.exp(2j * math.pi * turns)).sum(-1)
        return torch.log2(1 + (h.conj() * x["w"]).sum(-1).abs() ** 2)

    def dynamic_program(site):
        turns = np.linspace(0, 8, 8001)[:, None] * np.cos(site["angle"])[:, None]
        best = gain = abs((site["g"][:, None] * np.exp(2j * np.pi * turns)).sum(-1)) ** 2
        for _ in range(3):
            left = np.maximum.accumulate(best, 1)[:, :-500]
            best = gain + np.pad(left, ((0, 0), (500, 0)), constant_values=-np.inf)
        return np.log2(1 + 10 * best.max(1))

    problem = calo.Problem(
        "movable_antennas",
        [
            calo.Parameter("g", calo.ComplexNormal(1 / 6), shape=6),
            calo.Parameter("angle", calo.Uniform(0, math.pi), shape=6),
        ],
        [calo.Real("position", 4, minimum=0, maximum=8), calo.Beam("w", 4, power=10)],
        rate,
        constraints=[calo.Constraint("spacing", lambda s, x: x["position"].diff(), at_least=0.5)],
    )
    return problem, dynamic_program


def covariances():
    def capacity(site, x):
        return torch.logdet(torch.eye(4) + (site["h"] @ x["q"] @ site["h"].mH).sum(1)).real

    def iterative_water_filling(site):
        h, seen = site["h"], np.zeros((len(site["h"]), 2, 4, 4), complex)
        for k in itertools.islice(itertools.cycle((0, 1)), 200):
            whitened = adjoint(h[:, k]) @ np.linalg.solve(np.eye(4) + seen[:, 1 - k], h[:, k])
            gain, axes = np.linalg.eigh(whitened)
            level = ((10 + np.cumsum(1 / gain[:, ::-1], 1)) / np.arange(1, 5)).min(1)
            factor = h[:, k] @ axes * np.sqrt((level[:, None] - 1 / gain).clip(0))[:, None]
            seen[:, k] = factor @ adjoint(factor)
        return np.linalg.slogdet(np.eye(4) + seen.sum(1))[1]

    problem = calo.Problem(
        "covariances",
        [calo.Parameter("h", calo.ComplexNormal(), shape=(2, 4, 4))],
        [calo.Covariance("q", 4, power=10, per=2)],
        capacity,
    )
    return problem, iterative_water_filling


def beyond_diagonal(symmetric=False):
    def gain(site, x):
        return (
            site["d"] + (site["r"][:, None] @ x["theta"] @ site["t"][..., None])[:, 0, 0]
        ).abs() ** 2

    shapes = {"d": (), "r": 16, "t": 16}
    problem = calo.Problem(
        "beyond_diagonal",
        [calo.Parameter(k, calo.ComplexNormal(), shape=shape) for k, shape in shapes.items()],
        [calo.Unitary("theta", 16, symmetric=symmetric)],
        gain,
    )
    size = lambda values: np.linalg.norm(values, axis=1)  # noqa: E731
    return problem, lambda site: (abs(site["d"]) + size(site["r"]) * size(site["t"])) ** 2


def cell_free(points=32, users=10):
    """After Ngo, Ashikhmin, Yang, Larsson and Marzetta (2017)."""
    noise_w, most_w = 10**-12.2, 0.2

    def draw(rng, sites, sizes):
        apart = abs(rng.random((sites, points, 1, 2)) - rng.random((sites, 1, users, 2)))
        km = np.linalg.norm(np.minimum(apart, 1 - apart), axis=-1)
        loss_db = 140.7 + 15 * np.log10(km.clip(0.05)) + 20 * np.log10(km.clip(0.01))
        return {"beta": 10 ** ((8 * rng.normal(size=km.shape) * (km > 0.05) - loss_db) / 10)}

    def least_rate(site, x):
        beta, p = site["beta"], x["p"]
        signal = (p * beta**2 / (beta + noise_w)).sqrt().sum(1) ** 2
        ratio = signal / ((beta * p.sum(-1, keepdim=True)).sum(1) + noise_w)
        return torch.log2(1 + ratio).amin(-1)

    def epigraph(beta):
        """At the optimum p[m, k] is in proportion to γ[m, k] times a weight for each user."""
        beta = torch.tensor(beta * most_w / noise_w)
        gamma = beta**2 / (beta + most_w)

        def log_sinr(z):
            spent, share = z[:points] ** 2, (gamma.log() + z[points:-1]).softmax(1)
            signal = (z[:points, None] * (share * gamma).sqrt()).sum(0) ** 2
            return (signal / (spent @ beta + 1)).log() - z[-1]

        limit = {
            "type": "ineq",
            "fun": lambda z: log_sinr(torch.tensor(z)).numpy(),
            "jac": lambda z: torch.autograd.functional.jacobian(log_sinr, torch.tensor(z)).numpy(),
        }
        start, last = np.r_[[0.8] * points, -gamma.sum(0).log(), -3], np.eye(points + users + 1)[-1]
        bounds = [(1e-9, 1)] * points + [(None, None)] * (users + 1)
        z = _slsqp(lambda z: (-z[-1], -last), start, constraints=limit, bounds=bounds).x
        return math.log2(1 + math.exp(z[-1] + limit["fun"](z).min()))

    problem = calo.Problem(
        "cell_free",
        [calo.Parameter("beta", shape=("points", "users"), low=0)],
        [calo.Budget("p", "users", total=most_w, per="points", at_most=True)],
        least_rate,
        sampler=draw,
        sizes={"points": points, "users": users},
    )
    return problem, lambda site: np.array([epigraph(beta) for beta in site["beta"]])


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
            _slsqp(lambda z: (cost(z[None])[0], with_slopes(cost, z)), z, constraints=limit).x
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


def link_rates(gain, p):
    signal = gain.diagonal(0, -2, -1) * p
    ratio = signal / ((gain * p[..., None, :]).sum(-1) - signal + 1)
    return torch.log2(1 + ratio) if torch.is_tensor(p) else np.log2(1 + ratio)


def _grid_and_polish(value, links, most):
    """In logarithms: the best point of a grid for each set of active links, polished."""
    levels, best = np.log(most) - np.linspace(0, 12, 13), 0.0
    for on in itertools.product((0, 1), repeat=links):
        if any(on):
            grid = np.array(list(itertools.product(*(levels if one else levels[:1] for one in on))))
            cost = lambda z, on=on: -value(np.exp(z) * on)  # noqa: E731
            bounds = [(levels[0] - 30, levels[0])] * links
            found = scipy.optimize.minimize(cost, grid[cost(grid).argmin()], bounds=bounds)
            best = max(best, -found.fun)
    return best


def energy_efficiency(links=4):
    """After Matthiesen, Zappone, Besser, Jorswieck and Debbah (2020)."""

    def efficiency(gain, p):
        return (link_rates(gain, p) / (4 * p + 1)).sum(-1)

    def draw(rng, sites, sizes):
        decades = rng.uniform(-1, 3, (sites, links, links)) + 2 * np.eye(links)
        return {"gain": 10**decades, "most_w": 10 ** rng.uniform(-3, 2, sites)}

    def truth(site, value=efficiency):
        pairs = zip(site["gain"], site["most_w"], strict=True)
        return np.array(
            [_grid_and_polish(lambda p, g=g: value(g, p), links, most) for g, most in pairs]
        )

    problem = calo.Problem(
        "energy_efficiency",
        [calo.Parameter("gain", shape=("links", "links"), low=0), calo.Parameter("most_w", low=0)],
        [calo.Real("p", "links", minimum=0, maximum="most_w")],
        lambda site, x: efficiency(site["gain"], x["p"]),
        sampler=draw,
        sizes={"links": links},
    )
    return problem, truth


def three_links():
    """Energy efficiency, with cross gains as strong as the direct ones."""
    given, truth = energy_efficiency(3)
    problem = calo.Problem(
        "three_links",
        [calo.Parameter("gain", calo.Uniform(1, 1000, log=True), shape=("links", "links"))],
        [calo.Real("p", "links", minimum=0, maximum=1)],
        given.objective,
        sizes={"links": 3},
    )
    return problem, lambda site: truth(site | {"most_w": np.ones(len(site["gain"]))})


def many_links(links=100):
    """Device-to-device pairs, at the density of a hundred in a square of 500 m."""

    def draw(rng, sites, sizes):
        sender = 50 * math.sqrt(links) * (rng.random((sites, links, 2)) @ [1, 1j])
        hop = rng.uniform(2, 65, (sites, links)) * np.exp(2j * np.pi * rng.random((sites, links)))
        metres = abs((sender + hop)[..., None] - sender[:, None]).clip(1)
        return {"gain": 1e9 * metres**-3.5}

    def fractional_programming(site):
        gain, best = site["gain"], 0
        for p in np.random.default_rng(0).uniform(0.5, 1, (5, *gain.shape[:2])):
            for _ in range(3000):
                total = (gain @ p[..., None])[..., 0] + 1
                direct = gain.diagonal(0, 1, 2) * total / (total - gain.diagonal(0, 1, 2) * p)
                weight = direct * p / total**2
                p = (weight * direct / (weight[:, None] @ gain)[:, 0] ** 2).clip(1e-100, 1)
            best = np.maximum(best, link_rates(gain, p).sum(-1))
        return best

    problem = calo.Problem(
        "many_links",
        [calo.Parameter("gain", shape=("links", "links"), low=0)],
        [calo.Real("p", "links", minimum=0, maximum=1)],
        lambda site, x: link_rates(site["gain"], x["p"]).sum(-1),
        sampler=draw,
        sizes={"links": links},
    )
    return problem, fractional_programming
