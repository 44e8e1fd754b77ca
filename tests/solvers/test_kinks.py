"""Optima on the kinks of moduli, norms and eigenvalues, matrix inequalities, and optima of 0."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from toys import assert_optimal, gaussian, solved

import calo

NORMS = {
    "norm": lambda z: torch.linalg.vector_norm(z, dim=-1),
    "root": lambda z: (z**2).sum(-1).sqrt(),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_least_absolute_deviations_match_a_linear_program(rng):
    a, b = rng.normal(size=(4, 30, 8)), rng.normal(size=(4, 30))
    fit = lambda site, x: ((site["a"] * x["x"][:, None]).sum(-1) - site["b"]).abs().sum(-1)  # noqa: E731
    truth = [
        -linprog(target, A_eq=rows.T, b_eq=np.zeros(8), bounds=(-1, 1)).fun
        for rows, target in zip(a, b, strict=True)
    ]
    assert_optimal(solved([calo.Real("x", 8)], fit, {"a": a, "b": b}), truth)


@pytest.mark.parametrize(("antennas", "unit"), [(5, 1e-6), (100, 1e3)])
def test_the_sparsest_beam_uses_one_antenna(antennas, unit):
    h = unit * gaussian(4, antennas)
    snr = calo.Constraint("snr", lambda s, x: (s["h"] * x["w"]).sum(-1).abs() ** 2, at_least=1)
    found = solved([calo.Complex("w", antennas)], lambda s, x: x["w"].abs().sum(-1), {"h": h}, snr)
    assert_optimal(found, 1 / abs(h).max(1))


@pytest.mark.parametrize(("name", "groups"), [("norm", 6), ("root", 100)])
def test_a_penalty_on_norms_shrinks_groups_to_zero(rng, name, groups):
    def cost(site, x):
        return ((x["x"] - site["a"]).square().sum(-1) / 2 + 1.5 * NORMS[name](x["x"])).sum(-1)

    a = rng.normal(size=(3, groups, 3))
    size = np.linalg.norm(a, axis=-1)
    truth = np.where(size < 1.5, size**2 / 2, 1.5 * size - 1.5**2 / 2).sum(1)
    assert_optimal(solved([calo.Real("x", (groups, 3))], cost, {"a": a}), truth)


def test_the_best_place_may_be_that_of_the_heaviest_user(rng):
    place, weight = 100 * rng.normal(size=(4, 5, 2)), torch.tensor([5.0, 1, 1, 1, 1])
    cost = lambda s, x: (weight * NORMS["norm"](s["place"] - x["x"][:, None])).sum(-1)  # noqa: E731
    truth = np.linalg.norm(place - place[:, :1], axis=-1).sum(1)
    assert_optimal(solved([calo.Real("x", 2, -500, 500)], cost, {"place": place}), truth)


def test_a_limit_on_summed_moduli_ends_in_a_corner(rng):
    c = rng.normal(size=(4, 12))
    ball = calo.Constraint("ball", lambda site, x: x["x"].abs().sum(-1), at_most=1)
    found = solved([calo.Real("x", 12)], lambda s, x: (s["c"] * x["x"]).sum(-1), {"c": c}, ball)
    assert_optimal(found, -abs(c).max(1))


def test_hinges_need_no_note(rng):
    need, price = rng.uniform(0, 1, (4, 8)), torch.linspace(1, 2, 8).double()
    cost = lambda s, x: (3 * torch.relu(s["need"] - x["x"]) + price * x["x"]).sum(-1)  # noqa: E731
    assert_optimal(solved([calo.Real("x", 8, 0, 2)], cost, {"need": need}), need @ price.numpy())


RESIDUALS = {
    "squares": lambda r: r.abs().square().sum(-1),
    "norm": NORMS["norm"],
    "moduli": lambda r: r.abs().sum(-1),
    "worst": lambda r: r.abs().amax(-1),
    "fourth": lambda r: r.abs().square().sum(-1).square(),
}


@pytest.mark.parametrize("name", RESIDUALS)
@pytest.mark.parametrize("limited", [False, True])
def test_an_optimum_of_zero_needs_no_note(name, limited):
    h = gaussian(4, 3, 8)
    leak = lambda s, x: RESIDUALS[name]((s["h"][:, 1:] * x["w"][:, None]).sum(-1))  # noqa: E731
    snr = calo.Constraint(
        "snr", lambda s, x: (s["h"][:, 0] * x["w"]).sum(-1).abs() ** 2, at_least=1
    )
    found = solved([calo.Beam("w", 8, power=1)], leak, {"h": h}, *[snr] * limited)
    assert_optimal(found, np.zeros(4), atol=1e-6)


def information(site, x):
    return site["a"].mH @ x["q"] @ site["a"]


@pytest.mark.parametrize("form", ["objective", "epigraph", "least"])
def test_equal_eigenvalues_need_no_note(form):
    a = gaussian(12, 6, 3) * [1, 0.3, 2]
    truth = 1 / np.trace(np.linalg.inv(a.conj().mT @ a), axis1=1, axis2=2).real
    variables, values = [calo.Covariance("q", 6, power=1)], torch.linalg.eigvalsh
    if form == "epigraph":
        above = lambda s, x: values(information(s, x))[:, 0] - x["t"]  # noqa: E731
        given = [*variables, calo.Real("t")], lambda s, x: x["t"], {"a": a}
        found = solved(*given, calo.Constraint("above", above, at_least=0), maximize=True)
    elif form == "least":
        found = solved(
            variables, lambda s, x: values(information(s, x)).amin(-1), {"a": a}, maximize=True
        )
    else:
        found = solved(variables, lambda s, x: 1 / values(information(s, x))[:, 0], {"a": a})
    assert_optimal(found, 1 / truth if form == "objective" else truth)


def test_equal_singular_values_need_none(rng):
    """By Parrott's theorem, the best corner leaves the greater of two norms."""
    a = rng.normal(size=(4, 5, 5))

    def norm(site, x):
        top = torch.cat([x["x"], site["a"][:, :2, 2:]], 2)
        return torch.linalg.svdvals(torch.cat([top, site["a"][:, 2:]], 1))[:, 0]

    truth = np.maximum(*(np.linalg.norm(one, 2, (1, 2)) for one in (a[:, 2:], a[:, :, 2:])))
    assert_optimal(solved([calo.Real("x", (2, 2))], norm, {"a": a}), truth)


INEQUALITIES = {
    "least": (lambda m: torch.linalg.eigvalsh(m)[..., 0], {"at_least": 0}),
    "negated": (lambda m: -torch.linalg.eigh(m).eigenvalues.min(-1).values, {"at_most": 0}),
    "greatest": (lambda m: torch.linalg.eigvalsh(-m)[:, -1], {"at_most": 0}),
    "all": (torch.linalg.eigvalsh, {"at_least": 0}),
}


@pytest.mark.parametrize(
    ("name", "decades"), [("least", 0), ("least", 12), ("negated", 6), ("greatest", 3), ("all", 3)]
)
def test_a_matrix_inequality_holds_in_any_units(rng, name, decades):
    """The least trace of X with X ⪰ A is the sum of A's positive eigenvalues."""
    a = rng.normal(size=(4, 5, 5))
    a, rows = a + a.mT, torch.logspace(0, -decades, 5, dtype=torch.float64)[[2, 0, 4, 1, 3]]
    function, bound = INEQUALITIES[name]
    gram = lambda x: x["x"] @ x["x"].mT  # noqa: E731
    above = lambda site, x: function((gram(x) - site["a"]) * rows * rows[:, None])  # noqa: E731
    found = solved(
        [calo.Real("x", (5, 5))],
        lambda site, x: gram(x).diagonal(0, 1, 2).sum(-1),
        {"a": a},
        calo.Constraint("above", above, **bound),
    )
    assert_optimal(found, np.linalg.eigvalsh(a).clip(0).sum(1), rtol=1e-4)
    assert (np.linalg.eigvalsh(found["x"] @ found["x"].mT - a)[:, 0] > -1e-8).all()


@pytest.mark.parametrize("unit", [1e-7, 1e4])
def test_the_s_procedure_gives_the_closed_form_of_one_user(unit):
    """The worst error takes its radius off the channel's length. The noise is 1e-13 W."""

    def robust(site, x):
        lifted = torch.cat([x["w"], (site["h"] * x["w"]).sum(-1, keepdim=True)], 1)
        corner = -1e-13 - x["mu"] * site["radius"] ** 2
        diagonal = torch.cat([x["mu"][:, None].expand(-1, 4), corner[:, None]], 1)
        matrix = lifted[:, :, None] * lifted[:, None].conj() + diagonal.diag_embed()
        return torch.linalg.eigvalsh(matrix)[:, 0]

    h = unit * gaussian(4, 4)
    length = np.linalg.norm(h, axis=1)
    found = solved(
        [calo.Complex("w", 4), calo.Real("mu", minimum=0)],
        lambda site, x: x["w"].abs().square().sum(-1),
        {"h": h, "radius": 0.2 * length},
        calo.Constraint("robust", robust, at_least=0),
    )
    assert_optimal(found, 1e-13 / (0.8 * length) ** 2, rtol=1e-4)


def test_a_least_eigenvalue_may_have_a_bound_of_each_site():
    a, level = gaussian(4, 6, 3), np.array([1e-13, 1e-3, 1, 1e6])
    least = lambda s, x: torch.linalg.eigvalsh(information(s, {"q": x["v"] @ x["v"].mH}))[:, 0]  # noqa: E731
    found = solved(
        [calo.Complex("v", (6, 6))],
        lambda site, x: x["v"].abs().square().sum((1, 2)),
        {"a": a, "level": level},
        calo.Constraint("least", least, at_least="level"),
    )
    assert_optimal(found, level * np.trace(np.linalg.inv(a.conj().mT @ a), axis1=1, axis2=2).real)


A = np.random.default_rng(1).uniform(1, 9, (4, 5, 5))
SHRUNK = {  # Each norm, and the values that its penalty shrinks.
    "sum": (lambda x: torch.linalg.vector_norm(x, 1, (1, 2)), A.reshape(4, -1)),
    "nuclear": (lambda x: torch.linalg.matrix_norm(x, "nuc"), np.linalg.svdvals(A)),
    "whole": (torch.linalg.matrix_norm, np.linalg.norm(A, axis=(1, 2))[:, None]),
}


@pytest.mark.parametrize(("name", "price"), [("sum", 4), ("nuclear", 4), ("whole", 100)])
def test_other_norms_need_no_note_even_from_a_start_at_zero(name, price):
    norm, sizes = SHRUNK[name]
    cost = lambda s, x: (x["x"] - s["a"]).square().sum((1, 2)) / 2 + price * norm(x["x"])  # noqa: E731
    found = solved([calo.Real("x", (5, 5))], cost, {"a": A}, start={"x": 0 * A})
    assert_optimal(found, np.where(sizes < price, sizes**2 / 2, price * (sizes - price / 2)).sum(1))


def test_a_clamp_at_a_variables_own_bound_does_not_hold_it_there():
    def net_rate(site, x):
        p = x["p"].clamp(0, 1)
        return (torch.log2(1 + site["gain"] * p) - 1.2 * p).sum(-1)

    gain, start = A[:, 0], {"p": np.ones((4, 5))}
    p = (1 / (1.2 * np.log(2)) - 1 / gain).clip(0, 1)
    found = solved([calo.Real("p", 5, 0, 1)], net_rate, {"gain": gain}, maximize=True, start=start)
    assert_optimal(found, (np.log2(1 + gain * p) - 1.2 * p).sum(1))
