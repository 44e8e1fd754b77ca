"""Each point of a study is what its row says, and the table says what it cannot vouch for."""

import numpy as np
import pytest
import torch
from conftest import untrained
from experiments import EQUAL, values, water_filling
from scipy import integrate, optimize, special

import calo
from calo import Scheme

FULL = {"full": Scheme(fixed={"p": 1.0})}


def link(objective, *parameters, **options):
    parameters = parameters or [calo.Parameter("gain", 1.0)]
    return calo.Problem("link", parameters, [calo.Real("p", (), 0, 1)], objective, **options)


@pytest.mark.parametrize("kind", ["new", "same", "trained"])
def test_points_that_share_state_get_their_own_values(kind, tmp_path):
    state = {"noise": 1.0}

    def problem():
        return link(
            lambda site, x: site["gain"] * x["p"] / state["noise"],
            calo.Parameter("gain"),
            sampler=lambda rng, sites, sizes: {"gain": np.full(sites, 1 + state["noise"])},
        )

    one = problem()

    def make(noise):
        state["noise"] = noise
        return {"new": problem, "same": lambda: one, "trained": lambda: untrained(one)}[kind]()

    schemes = {"best": Scheme(restarts=1), "own": lambda s: {"p": 0 * s["gain"] + state["noise"]}}
    for _ in range(2):
        table = calo.study(make, {"noise": [0.25, 1]}, schemes, 2, folder=tmp_path).table
        assert table["mean"].tolist() == pytest.approx([5, 1.25, 2, 2])


def test_state_that_a_further_call_does_not_bring_back_is_refused():
    scales = []

    def make(scale):
        scales.append(scale)
        return link(lambda site, x: sum(scales) * x["p"])

    with pytest.raises(calo.CaloError, match="scale = 1 has changed"):
        calo.study(make, {"scale": [1, 2]}, FULL, 2)


def test_a_function_that_trains_is_called_once_for_each_point():
    calls = []

    def make(scale):
        calls.append(scale)
        return untrained(water_filling(scale))

    calo.study(make, {"power": [1, 2], "scale": [1, 2]}, ["net"], 2)
    assert calls == [1, 2]


def placed(rng, sites, sizes):
    distance, power = rng.uniform(10, 100, sites), rng.uniform(1, 2, sites)
    gain = 1e4 * rng.exponential(size=sites) / distance**2
    return {"distance_m": distance, "gain": gain, "power": power}


@pytest.mark.parametrize(
    ("vary", "scheme", "message"),
    [
        ({"distance_m": [10, 100]}, {}, "sampler's 'gain' depends on it"),
        ({"spare": [1, 2]}, {}, "gives 'spare' a value, but neither"),
        (None, {"set": {"spare": 2}}, "gives 'spare' a value, but neither"),
        ({"ignored": [1, 2]}, {}, "varies 'ignored', but that has no effect"),
        ({"power": [1, 2]}, {"set": {"power": 3}}, "varies 'power', but that has no effect"),
        ({"spare": [1, 2]}, {"fixed": {"p": lambda site: site["power"] / 2}}, "has no effect"),
    ],
)
def test_a_value_that_cannot_have_its_effect_is_refused(vary, scheme, message):
    def make(ignored=0):
        return link(
            lambda site, x: site["gain"] * site["power"] * x["p"] - 1e-3 * site["distance_m"],
            *map(calo.Parameter, ("distance_m", "gain", "power")),
            calo.Parameter("spare", 1.0),
            sampler=placed,
        )

    with pytest.raises(calo.CaloError, match=message):
        calo.study(make, vary, {"s": Scheme(**{"fixed": {"p": 1.0}} | scheme)}, 5)
    assert len(calo.study(make, {"power": [1, 2]}, FULL, 5).table) == 2


def test_a_flat_curve_stands_if_it_is_true_and_a_scheme_may_read_what_the_problem_does_not():
    peak = calo.Constraint("peak", lambda site, x: x["p"], at_most="peak")
    parameters = calo.Parameter("peak", 9.0), calo.Parameter("share", 1.0)
    problem = link(lambda site, x: x["p"], *parameters, constraints=[peak])
    assert calo.study(problem, {"peak": [2, 3]}, FULL, 2).table["mean"].tolist() == [1, 1]
    own = {"own": lambda site: {"p": site["share"]}}
    assert calo.study(problem, {"share": [0.5, 1]}, own, 2).table["mean"].tolist() == [0.5, 1]


@pytest.mark.parametrize("way", [1, -1])
def test_a_free_scheme_that_a_restricted_one_beats_says_so(way, tmp_path, caplog):
    needle = link(
        lambda site, x: way * (1 - x["p"] + 2 * (-(((x["p"] - 0.9) / 1e-4) ** 2)).exp()),
        maximize=way > 0,
    )
    schemes = {"free": Scheme(restarts=1), "a; b": Scheme(fixed={"p": 0.9})} | FULL
    notes = calo.study(needle, None, schemes, 3, folder=tmp_path).table["notes"].tolist()
    assert notes == ["the solver fell short of a restricted scheme (a; b) (3 of 3 sites)", "", ""]
    assert "'free' fell short" in caplog.text
    assert calo.Study.load(tmp_path).table["notes"].tolist() == notes
    assert not calo.study(water_filling(), None, ["search"], 9).table["notes"].any()
    assert (
        not calo.study(water_filling(), None, {"a": "search", "b": EQUAL}, 9).table["notes"].any()
    )


def least_power(fading=None, **how):
    rate = calo.Constraint("rate", lambda s, x: torch.log2(1 + s["g"] * x["p"]), "least", **how)
    return calo.Problem(
        "least_power",
        [
            calo.Parameter("least", 1.0),
            calo.Parameter("g", fading or calo.Exponential(), hidden=True),
        ],
        [calo.Real("p", (), 0, 1e6)],
        lambda site, x: x["p"],
        maximize=False,
        constraints=[rate],
    )


def test_perfect_knowledge_under_a_mean_is_water_filling_over_the_fading():
    cutoff = optimize.brentq(lambda g: special.exp1(g) / np.log(2) - 1, 0.01, 5)
    power = integrate.quad(lambda g: (1 / cutoff - 1 / g) * np.exp(-g), cutoff, np.inf)[0]
    study = calo.study(least_power(mean=True), None, {"perfect": Scheme(reveal=True)}, 2)
    assert values(study, "perfect") == pytest.approx(power, rel=0.005)


def test_perfect_knowledge_under_an_outage_meets_each_draw_or_is_refused_where_that_is_worse():
    perfect = {"perfect": Scheme(reveal=True)}
    table = calo.study(least_power(calo.Uniform(1, 2), outage=0.05), None, perfect, 30).table
    assert table["low"][0] < np.log(2) < table["high"][0]
    with pytest.raises(calo.CaloError, match="worse than to know nothing"):
        calo.study(least_power(outage=0.5), None, perfect, 30)


def error_rate(hidden):
    """BPSK with two Rayleigh branches, combined at their best."""
    return link(
        lambda s, x: 0.5 * torch.erfc((x["p"] * 10 ** (s["snr_db"] / 10) * s["g"].sum(-1)).sqrt()),
        calo.Parameter("snr_db"),
        calo.Parameter("g", calo.Exponential(), shape=2, hidden=hidden),
        maximize=False,
    )


@pytest.mark.parametrize("hidden", [True, False])
def test_a_mean_of_rare_errors_is_right_or_marked_as_unresolved(hidden, tmp_path):
    study = calo.study(error_rate(hidden), {"snr_db": [0, 30, 40, 70]}, FULL, 2 if hidden else 200)
    snr = 10 ** (study.table["snr_db"] / 10)
    mu = np.sqrt(snr / (1 + snr))
    true, (low, high) = ((1 - mu) / 2) ** 2 * (2 + mu), (study.table[k] for k in ("low", "high"))
    assert low[0] < true[0] < high[0] and not study.table["notes"][0]
    assert not ((true < low) | (true > high)).any()
    assert study.table["notes"][1:3].str.contains("unresolved").all()
    study.save(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text().count("? \\\\") >= 2
    legend = study.plot(tmp_path / "figure.png").get_legend().get_texts()
    assert [text.get_text() for text in legend] == ["full", "Unresolved"]


def test_a_quantile_of_what_a_sampler_hides_is_refused_everywhere():
    def sampler(rng, sites, sizes):
        return {"h": (h := rng.normal(size=sites)), "y": h + rng.normal(size=sites)}

    parameters = calo.Parameter("y"), calo.Parameter("h", hidden=True)
    problem = link(lambda s, x: x["p"] * s["h"], *parameters, sampler=sampler, quantile=0.05)
    for call in (
        lambda: calo.study(problem, None, FULL, 5),
        lambda: calo.study(problem, None, {"s": Scheme(reveal=True)}, 5),
        lambda: calo.fit(problem),
    ):
        with pytest.raises(calo.CaloError, match="gives a mean but no quantile"):
            call()


def test_a_problems_own_notes_count_under_hidden_parameters():
    parameters = calo.Parameter("gain", 1.0), calo.Parameter("e", calo.Normal(0, 1), hidden=True)
    problem = link(
        lambda s, x: 9 + s["e"] * x["p"], *parameters, notes=lambda s, x: {"full": x["p"] == 1}
    )
    assert calo.study(problem, None, FULL, 2).table["notes"][0] == "full (2 of 2 sites)"
