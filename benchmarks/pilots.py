"""Rates from pilots alone, beside those that Jiang, Cheng and Yu (2021) stored for their figure 6a.

Usage: pilots.py [PILOTS ...]. Without any, it also checks the set-up against their two baselines.
"""

import sys
import time
import warnings

import numpy as np
import torch

import calo
from benchmarks.suite.case import EXAMPLES, TEST_SEED, as_arrays
from benchmarks.suite.cases.pilots import POWER, alternation, located, rate
from benchmarks.suite.runner import fitted
from benchmarks.suite.tools import adjoint, normal, squared

SITES, ROUNDS = 2000, 100
PUBLISHED = {15: 4.861, 30: 5.242, "perfect": 5.446, "random": 2.79}


def declared(pilots):
    return calo.get_problem(str(EXAMPLES / "pilots.py"), pilots=pilots)


def block_ascent(site, moves_phases):
    """WMMSE from one random start. Between its steps, each phase takes one step of minorisation."""
    rng, (sites, users, antennas) = np.random.default_rng(0), site["direct"].shape
    phase = np.exp(2j * np.pi * rng.random(site["into"].shape[:2]))
    beams = normal(rng, sites, antennas, users) * np.sqrt(POWER / antennas / users)
    for _ in range(ROUNDS):
        h = site["direct"] + (site["out"] * phase[:, None]) @ site["into"]
        signal, total = (h @ beams).diagonal(0, 1, 2), squared(h @ beams).sum(2) + 1
        gain, weight = signal / total, total / (total - squared(signal))
        ridge = (weight * squared(gain)).sum(1)[:, None, None] / POWER * np.eye(antennas)
        weighted = adjoint(h) * (weight * squared(gain))[:, None]
        beams = np.linalg.solve(weighted @ h + ridge, adjoint(h) * (weight * gain)[:, None])
        beams *= np.sqrt(POWER / squared(beams).sum((1, 2), keepdims=True))
        if moves_phases:
            field = h @ beams
            total = 1 + squared(field).sum(2, keepdims=True)
            rest = total - squared(field.diagonal(0, 1, 2))[..., None]
            by_field = field * (1 / total - (1 - np.eye(users)) / rest)
            slope = (site["out"].conj() * (by_field @ adjoint(site["into"] @ beams))).sum(1)
            phase = np.exp(1j * np.angle(phase + slope / abs(slope).mean(1, keepdims=True)))
    return {"phase": phase, "w": beams}


def shown(label, site, answer, published=None, seconds=None):
    rates = rate(site, answer)
    beside = f"; {rates.mean() / published - 1:+.1%} beside {published}" if published else ""
    timed = f"; {1000 * seconds / SITES:.3g} ms a site" if seconds else ""
    print(
        f"{label}: {rates.mean():.3f} ± {rates.std() / SITES**0.5:.3f}{beside}{timed}", flush=True
    )


def baselines():
    site = as_arrays(declared(15).sample(SITES, seed=TEST_SEED))
    shown("Random phases", site, block_ascent(site, False), PUBLISHED["random"])
    shown("Perfect, from one start", site, block_ascent(site, True), PUBLISHED["perfect"])
    shown("Perfect, from eight", site, alternation(site, (8, 60)), PUBLISHED["perfect"])


def learned(pilots):
    problem = declared(pilots)
    solver, fit_s = fitted("pilots" if pilots == 15 else f"pilots_{pilots}", problem)
    site = as_arrays(problem.sample(SITES, seed=TEST_SEED))
    print(f"{pilots} pilots: the fit took {fit_s:.0f} s.")
    seen = {"received": site["received"]}
    for name in ("net", "auto"):
        began_s, found = time.perf_counter(), solver.solve_arrays(seen, solver=name)
        shown(name, site, found, PUBLISHED.get(pilots), time.perf_counter() - began_s)
        print(f"  Its own estimate: {found['objective'].mean():.3f}")
    began_s = time.perf_counter()
    parts = [located({"received": part}, (3, 10)) for part in np.split(site["received"], 20)]
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    shown("Bayes on a grid", site, found, PUBLISHED.get(pilots), time.perf_counter() - began_s)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if not sys.argv[1:]:
        baselines()
    for count in sys.argv[1:] or (15, 30):
        learned(int(count))
