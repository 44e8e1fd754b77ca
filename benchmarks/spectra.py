"""Objectives with eigenvalues, singular values and transforms: the search compiled, and in torch.

Both sides solve the same sites with no settings, and the build is timed apart. The truths owe
nothing to calo. Usage: spectra.py [NAME ...]
"""

import os
import sys
import tempfile
import time

import numpy as np
import torch
from scipy import optimize

import calo
from calo.channels import linear_array

SITES, CHECKED = 100, 10
ANTENNAS, TARGETS = 6, 3
USERS, RECEIVING, SENDING, POWER = 3, 2, 8, 10
TONES, OVERSAMPLED, PEAK = 32, 128, 2.0


def information(site, x):
    """Fisher's, of the targets' amplitudes: Aᴴ R A, for the covariance R of what is sent."""
    response = linear_array(ANTENNAS, site["angle_rad"]).mT * site["gain"][:, None]
    return response.mH @ x["covariance"] @ response


cramer_rao = calo.Problem(
    "cramer_rao",
    [
        calo.Parameter("angle_rad", calo.Uniform([-1, -0.2, 0.5], [-0.5, 0.2, 1])),
        calo.Parameter("gain", calo.Uniform(0.5, 2), shape=TARGETS),
    ],
    [calo.Covariance("covariance", ANTENNAS, power=1)],
    lambda site, x: 1 / torch.linalg.eigvalsh(information(site, x))[:, 0],
    maximize=False,
)


def least_bound(site):
    """All eigenvalues are then equal, so the bound is the trace of the inverse of AᴴA."""
    response = linear_array(ANTENNAS, site["angle_rad"]).T * site["gain"]
    return np.trace(np.linalg.inv(response.conj().T @ response)).real


def block_rate(site, x):
    """Each user's precoder lies in the null space of the others' channels."""
    h, total = site["h"], 0
    for user in range(USERS):
        others = torch.cat([h[:, k] for k in range(USERS) if k != user], 1)
        null = torch.linalg.svd(others).Vh[:, others.shape[1] :].mH
        gains = torch.linalg.svdvals(h[:, user] @ null @ x["w"][:, user]) ** 2
        total = total + torch.log2(1 + gains).sum(-1)
    return total


block_diagonal = calo.Problem(
    "block_diagonal",
    [calo.Parameter("h", calo.ComplexNormal(), shape=(USERS, RECEIVING, SENDING))],
    [calo.Beam("w", (USERS, SENDING - (USERS - 1) * RECEIVING, RECEIVING), power=POWER)],
    block_rate,
)


def water_filled(site):
    gains = []
    for user in range(USERS):
        others = np.concatenate(np.delete(site["h"], user, 0))
        own = site["h"][user] @ (np.eye(SENDING) - np.linalg.pinv(others) @ others)
        gains += [*np.linalg.eigvalsh(own @ own.conj().T)]
    level = min((POWER + np.sort(1 / np.array(gains)).cumsum()) / np.arange(1, len(gains) + 1))
    return np.log2(np.maximum(level * np.array(gains), 1)).sum()


def sample_powers(site, x):
    tones = x["p"].sqrt() * torch.exp(1j * site["phase_rad"])
    return torch.fft.ifft(tones, OVERSAMPLED, norm="forward").abs() ** 2


peak_power = calo.Problem(
    "peak_power",
    [
        calo.Parameter("gain", calo.Exponential(300), shape=TONES),
        calo.Parameter("phase_rad", calo.Uniform(0, 2 * np.pi), shape=TONES),
    ],
    [calo.Budget("p", TONES, total=1, at_most=True)],
    lambda site, x: torch.log2(1 + site["gain"] * x["p"]).mean(-1),
    constraints=[calo.Constraint("peak", sample_powers, at_most=PEAK)],
)


def by_slsqp(site, starts=8, tolerance=1e-10):
    """On the tones' amplitudes, with exact gradients. Each end is scaled into the limits."""
    turns = np.outer(range(OVERSAMPLED), range(TONES)) / OVERSAMPLED
    waves, gain = np.exp(1j * (2 * np.pi * turns + site["phase_rad"])), site["gain"]
    limit = {
        "type": "ineq",
        "fun": lambda a: np.r_[PEAK - abs(waves @ a) ** 2, 1 - a @ a],
        "jac": lambda a: -2 * np.vstack([((waves @ a).conj()[:, None] * waves).real, a]),
    }

    def loss(a):
        growth = 1 + gain * a**2
        return -np.log2(growth).mean(), -2 * gain * a / growth / TONES / np.log(2)

    def rate_from(start):
        a = optimize.minimize(
            loss,
            start,
            jac=True,
            bounds=[(0, 1)] * TONES,
            constraints=limit,
            options={"maxiter": 500, "ftol": tolerance},
        ).x
        return -loss(a / np.sqrt(max(1, a @ a, (abs(waves @ a) ** 2).max() / PEAK)))[0]

    return max(map(rate_from, np.random.default_rng(0).uniform(0, 0.2, (starts, TONES))))


CASES = {
    "cramer_rao": (cramer_rao, least_bound),
    "block_diagonal": (block_diagonal, water_filled),
    "peak_power": (peak_power, by_slsqp),
}
# The truth's own method, stopped early: its starts, and its tolerance.
STOPPED = {"peak_power": [(starts, 1e-2) for starts in (1, 3, 8)]}


def by_rival(method, site, *effort):
    """Its values at the checked sites, and its seconds a site."""
    began_s = time.perf_counter()
    found = [method({k: v[n] for k, v in site.items()}, *effort) for n in range(CHECKED)]
    return np.array(found), (time.perf_counter() - began_s) / CHECKED


def timed(problem, site, compiled):
    began_s = time.perf_counter()
    found = calo.solve_arrays(site, problem=problem, solver="search", compiled=compiled)
    return found, time.perf_counter() - began_s


if __name__ == "__main__":
    torch.set_num_threads(1)
    cache = tempfile.TemporaryDirectory()
    os.environ["XDG_CACHE_HOME"] = cache.name  # So that each build is a real one.
    for name in sys.argv[1:] or CASES:
        problem, truth_of = CASES[name]
        site = {k: v.numpy() for k, v in problem.sample(SITES).items()}
        truth, truth_s = by_rival(truth_of, site)
        for effort in STOPPED.get(name, []):
            values, seconds = by_rival(truth_of, site, *effort)
            share = (values / truth).mean()
            print(f"{name}, rival at {effort}: {1000 * seconds:.3g} ms a site, {share:.3%}")
        build_s = timed(problem, {k: v[:1] for k, v in site.items()}, True)[1]
        sides = {"C": timed(problem, site, True), "torch": timed(problem, site, False)}
        for side, (found, seconds) in sides.items():
            share = (found["objective"][:CHECKED] / truth) ** (1 if problem.maximize else -1)
            print(
                f"{name}, {side}: {1000 * seconds / SITES:.3g} ms a site, {share.mean():.3%} of "
                f"the truth, with notes at {(found['notes'] != '').sum()} sites"
            )
        ratio = sides["torch"][1] / sides["C"][1]
        print(
            f"{name}: {ratio:.1f} times; build {build_s:.0f} s; truth {1000 * truth_s:.3g} ms",
            flush=True,
        )
