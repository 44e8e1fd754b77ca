"""The gallery's optima, in NumPy and SciPy alone. Each takes a dict of arrays with sites first."""

import itertools

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize


def water_filling(site):
    floors = np.sort(1 / site["gain"])
    used = np.arange(1, floors.shape[1] + 1)
    level = ((site["power_w"][:, None] + floors.cumsum(1)) / used).min(1)
    return np.log2(np.maximum(level[:, None] / floors, 1)).sum(1)


def offloading(site):
    """Every mode. All slots have one marginal rate, which fixes the SNRs and so the times."""
    modes = np.array(list(itertools.product([0.0, 1.0], repeat=site["h"].shape[1])))
    snrs = np.logspace(-5, 8, 100_000)
    marginal = np.log(np.log1p(snrs) - snrs / (1 + snrs))
    prices = np.linspace(-14, 2.5, 8000)

    def rates(h, weight, modes, prices):
        snr = np.exp(np.interp(prices - np.log(weight)[:, None], marginal, np.log(snrs)))
        slot_per_charge = (0.7 * 3 * h**2 / 1e-10)[:, None] / snr
        charge = 1 / (1 + modes @ slot_per_charge)
        local = (1 - modes) @ (weight * np.cbrt(0.7 * 3 * h / 1e-26) / 100)
        offloaded = (modes * weight) @ (2e6 / 1.1 * slot_per_charge * np.log2(1 + snr))
        return (local[:, None] * np.cbrt(charge) + offloaded * charge).max(1)

    best = []
    for h, weight in zip(site["h"], site["weight"], strict=True):
        likely = rates(h, weight, modes, prices[::50]).argsort()[-16:]
        best.append(rates(h, weight, modes[likely], prices).max())
    return np.array(best)


def association(site):
    """Every choice of stations, with equal shares. The sum of log rates."""
    _, users, stations = site["snr"].shape
    serve = np.eye(stations)[list(itertools.product(range(stations), repeat=users))]
    load = serve.sum(1)
    crowding = (load * np.log(np.maximum(load, 1))).sum(1)
    serve = serve.reshape(len(serve), -1)
    return np.array(
        [(serve @ np.log(np.log2(1 + s)).ravel() - crowding).max() for s in site["snr"]]
    )


def max_min_sinr(site):
    """By Perron and Frobenius."""
    eye = np.eye(site["gain"].shape[1])
    direct = np.einsum("skk->sk", site["gain"])[..., None]
    cross, noise = site["gain"] * (1 - eye) / direct, 1e-13 / direct
    return 1 / np.max([abs(np.linalg.eigvals(cross + noise * row / 0.2)).max(1) for row in eye], 0)


def surface_and_beams(site, starts=24):
    """The best of several converged runs of SciPy's L-BFGS-B, with a gradient derived by hand."""

    def loss(x, direct, bs_ris, ris_user):
        phase, raw = np.exp(1j * x[: len(bs_ris)]), x[len(bs_ris) :].view(complex)
        norm = np.linalg.norm(raw) / np.sqrt(10)
        beam, channel = raw.reshape(direct.T.shape) / norm, direct + ris_user * phase @ bs_ris
        field = channel @ beam
        total = 1 + (abs(field) ** 2).sum(1, keepdims=True)
        rest = total - abs(field.diagonal()[:, None]) ** 2
        by_field = 2 * field * (1 / total - (1 - np.eye(len(field))) / rest)
        by_beam = channel.conj().T @ by_field
        by_raw = (by_beam - beam * np.vdot(beam, by_beam).real / 10) / norm
        by_angle = -(phase * (ris_user * (by_field.conj() @ (bs_ris @ beam).T)).sum(0)).imag
        return -np.log(total / rest).sum(), -np.concatenate([by_angle, by_raw.ravel().view(float)])

    rng, best = np.random.default_rng(0), []
    for channels in zip(site["direct"], site["bs_ris"], site["ris_user"], strict=True):
        points = (
            np.r_[rng.uniform(0, 7, len(channels[1])), rng.normal(size=2 * channels[0].size)]
            for _ in range(starts)
        )
        best.append(-min(minimize(loss, x, channels, "L-BFGS-B", jac=True).fun for x in points))
    return np.array(best) / np.log(2)


def noma(site):
    """All but the strongest user get just their least rate. NaN where the site is impossible."""
    order = np.argsort(-site["gain"])
    gain, rate = (np.take_along_axis(site[k], order, 1) for k in ("gain", "least_rate"))
    most = np.minimum(2, 1 / site["primary_gain"])

    def total(first):
        for k in range(1, gain.shape[1]):
            first = first + (2 ** rate[:, k] - 1) * (first + 1 / gain[:, k])
        return first

    def efficiency(first):
        return (np.log2(1 + gain[:, 0] * first) + rate[:, 1:].sum(1)) / (0.5 + total(first))

    low, high = (2 ** rate[:, 0] - 1) / gain[:, 0], (most - total(0)) / (total(1) - total(0))
    possible, high = low <= high, np.maximum(low, high)
    for _ in range(100):  # A concave function over a linear one has one peak.
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        rises = efficiency(left) < efficiency(right)
        low, high = np.where(rises, left, low), np.where(rises, high, right)
    return np.where(possible, efficiency(low), np.nan)


def dc3(site, data, convex, tolerance=1e-9):
    """SLSQP with exact derivatives, on the null space of the equalities."""
    q, p, a, g, h = (data[name].numpy() for name in "qpAGh")
    basis, inverse = null_space(a), np.linalg.pinv(a)
    slopes, best = -g @ basis, []

    def cost(z, centre):
        y = centre + basis @ z
        term, slope = (y, 1) if convex else (np.sin(y), np.cos(y))
        return q @ y**2 / 2 + p @ term, (q * y + p * slope) @ basis

    for centre in site["x"] @ inverse.T:
        room = h - g @ centre
        limit = {"type": "ineq", "fun": lambda z, r=room: r + slopes @ z, "jac": lambda z: slopes}
        options = {"constraints": limit, "jac": True, "tol": tolerance}
        best.append(minimize(cost, np.zeros(50), (centre,), "SLSQP", **options).fun)
    return np.array(best)
