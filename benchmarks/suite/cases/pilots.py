"""With 15 pilots. No optimum is known, so shares are of the rate with perfect knowledge."""

import numpy as np
from scipy.special import softmax

from benchmarks.suite.case import Array, Arrays, Case, Method, as_arrays
from benchmarks.suite.cases import surface_and_beams
from benchmarks.suite.tools import sinr, squared

POWER, PILOT_NOISE, SIGHT = 10**0.5, 10**-1.5 / 3, 10 / 11
GRID = np.stack([np.zeros(100), *np.divmod(np.arange(100), 10)])
STATION_M = np.array([100.0, -100, 0])


def rate(site: Arrays, answer: Arrays) -> Array:
    h = site["direct"] + (site["out"] * answer["phase"][:, None]) @ site["into"]
    return np.log2(1 + sinr(h, answer["w"])).sum(1)


def alternation(site: Arrays, effort: tuple[int, int]) -> Arrays:
    """As if these were the true channels."""
    scale = np.sqrt(POWER / surface_and_beams.POWER)
    given = {"direct": scale * site["direct"], "bs_ris": scale * site["into"]}
    found = as_arrays(surface_and_beams.alternation(given | {"ris_user": site["out"]}, effort))
    return {"phase": found["phase"], "w": scale * found["beam"]}


def truth(site: Arrays) -> Array:
    return rate(site, alternation(site, (8, 60)))


def located(site: Arrays, effort: tuple[int, int]) -> Arrays:
    """The mean channels over a grid of places, by their likelihoods. It knows the geometry."""
    received, rounds = site["received"], site["received"].shape[2]
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((rounds, 100)))
    places = np.stack(np.meshgrid(np.arange(5.5, 35), np.arange(-34.5, 35), -20), -1).reshape(-1, 3)
    near_m, station_m = np.linalg.norm(places, axis=1, keepdims=True), np.linalg.norm(STATION_M)
    gain, first_gain, toward = 100 * near_m**-2.2, 100 * station_m**-2.2, STATION_M / station_m
    surface, station = (
        np.exp(1j * np.pi * toward @ GRID),
        np.exp(1j * np.pi * toward[0] * np.arange(8)),
    )
    outs = np.sqrt(SIGHT * gain) * np.exp(1j * np.pi * (places / near_m) @ GRID)
    into = np.sqrt(SIGHT * first_gain) * surface[:, None] * station
    # Along the station's line of sight, all that the place does not settle counts as Gaussian.
    along, mixing = received @ station.conj() / 8, phases * into[:, 0]
    direct_gain = 10**6.74 * np.linalg.norm(places - STATION_M, axis=1)[:, None, None] ** -3.67
    fading = (1 - SIGHT) * gain[..., None] * (1 + 1 / (8 * SIGHT)) * (mixing @ mixing.conj().T)
    covariance = fading + direct_gain / 8 + PILOT_NOISE / 8 * np.eye(rounds)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    means = (whitening @ (outs @ mixing.T)[..., None]).ravel()
    misses = (along @ whitening.reshape(-1, rounds).T - means).reshape(*along.shape[:2], -1, rounds)
    weights = softmax(-squared(misses).sum(-1) - np.linalg.slogdet(covariance)[1], -1)
    # What is missed at each place also tells of the fading, by a linear estimate.
    back = ((1 - SIGHT) * gain[..., None] * whitening.conj()).reshape(-1, rounds)
    missed = (weights[..., None] * misses).reshape(*along.shape[:2], -1)
    out = weights @ outs + missed @ back @ mixing.conj()
    direct = (received - (out[:, :, None] * phases) @ into).mean(2)
    guess = {"direct": direct, "out": out, "into": np.repeat(into[None], len(out), 0)}
    return alternation(guess, effort)


EXPERTS = [Method("Bayes on a grid of places", located, [(1, 3), (1, 10), (3, 10), (6, 30)])]
CASE = Case("pilots", "perfect knowledge", truth, EXPERTS, 200, score=rate)
