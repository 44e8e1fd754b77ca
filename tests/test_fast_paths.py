"""Each short way gives what the general one gives."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import EXAMPLE, tensors
from hypothesis import given, settings
from hypothesis import strategies as st

import calo
from calo.core.batch import take
from calo.files.sites.valid_arrays import valid_sites
from calo.files.tables import arrow_text, delimited
from calo.files.writers import write_csv
from calo.problems.double_ris import one_site

needs_arrow = pytest.mark.skipif(not arrow_text.is_installed(), reason="needs pyarrow")


@pytest.mark.parametrize("solver", ["net", "auto"])
def test_a_site_alone_gets_the_answer_that_it_gets_in_a_batch(link, solver):
    model, site = calo.load(link.model), link.sample(60, "wide")
    site["distance_m"][:3] = 900  # Outside the trained range.
    together = model.solve_arrays(site, solver=solver)
    for row in range(60):
        one = {name: values[row].item() for name, values in site.items()}
        alone = model.solve_arrays(one, solver=solver)
        assert list(alone) == list(together) and alone.pop("notes") == together["notes"][row]
        assert alone["rate_bps_hz"] == pytest.approx(together["rate_bps_hz"][row], abs=1e-6)
        for name, values in alone.items():
            assert values.shape == together[name][:1].shape and values.dtype == float
        np.testing.assert_allclose(alone["placement"][0], together["placement"][row], atol=1e-2)
        tensor = {v.name: torch.from_numpy(alone[v.name]) for v in link.variables}
        assert link.feasible(take(site, slice(row, row + 1)), tensor).all()
    table = model.solve(one, solver=solver)
    assert table.x1_m[0] == alone["placement"][0, 0]


@pytest.mark.parametrize(
    "change",
    [
        {"antennas": 2.5},
        {"antennas": True},
        {"height_m": np.nan},
        {"distance_m": 10**400},
        {"min_spacing_m": 500},
        {"min_spacing": 1, "D": 5},
        {"noise_user_dbm": 80},
        {"height_m": 1j},
    ],
)
def test_a_bad_site_alone_gets_the_usual_error(link, change):
    messages = []
    for solve in (calo.solve_arrays, calo.solve):
        with pytest.raises(calo.CaloError) as error:
            solve(link.default_site | change)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize("name", ["double_ris_multiuser", "multicell", "ris_downlink"])
def test_plain_arrays_skip_the_table_and_give_the_same(name):
    problem = calo.get_problem(name)
    site = {key: values.numpy() for key, values in problem.sample(3).items()}
    first, *_ = site
    optional = [p.name for p in problem.parameters if p.default is not None and not p.shape]
    some = {key: values for key, values in site.items() if key not in optional}
    for given_site in (site, some | {first: site[first][0]}, take(site, 0)):
        assert valid_sites(problem, given_site) is not None
        with_table = given_site | {"id": "a"}
        assert valid_sites(problem, with_table) is None
        np.testing.assert_equal(
            *(calo.solve_arrays(s, problem=name, solver="net") for s in (given_site, with_table))
        )
    for bad in (site[first] * np.nan, site[first][:, None, None], site[first][:0], "1"):
        assert valid_sites(problem, site | {first: bad}) is None


def test_a_users_function_is_called_afresh_each_time(link):
    offset = [0.0]
    changed = replace(link, objective=lambda site, x: link.objective(site, x) + offset[0])
    before = calo.solve_arrays(link.default_site, problem=changed)["rate_bps_hz"]
    offset[0] = 1.0
    assert calo.solve_arrays(link.default_site, problem=changed)["rate_bps_hz"] == pytest.approx(
        before + 1
    )


@pytest.mark.parametrize("printed", [False, True])
def test_bcd_on_floats_is_bcd_on_arrays(best_known, monkeypatch, printed):
    problem, site = calo.get_problem("double_ris", printed_snr=printed), tensors(best_known)[0]
    site["min_spacing_m"][::3] = 1
    rates = []
    for most in (0, 1000):
        monkeypatch.setattr(one_site, "MOST_SITES", most)
        rates.append(
            [problem.evaluate(site, problem.solvers[k](site)) for k in ("bcd", "two_starts")]
        )
    np.testing.assert_allclose(*rates, rtol=1e-8)


def test_two_starts_find_the_optimum_that_bcd_misses(sites):
    found, best = (calo.solve(sites, solver=name).rate_bps_hz for name in ("two_starts", "exact"))
    np.testing.assert_allclose(found, best, atol=1e-5)


def both_ways(function):
    """The results or the messages, with Arrow and without."""
    found = []
    for installed in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(arrow_text, "is_installed", lambda installed=installed: installed)
            try:
                found.append(function())
            except calo.CaloError as error:
                found.append(str(error))
    return found


NUMBERS = ["2", "2.5", "2,5", "+3", "1e1", " 4", "", "1.250", "nan", "1e999", "1_0", "2 m", '"7"']
TEXTS = st.text('a1 ,;"\r\n\t=-é\u00a0\ufeff\\', max_size=4)
CELLS = st.one_of(st.sampled_from(NUMBERS[:2] * 12 + NUMBERS), st.sampled_from(NUMBERS[:2]))
QUOTED = TEXTS.map(lambda text: '"' + text.replace('"', '""') + '"')
TOY = calo.Problem(
    "toy",
    [calo.Parameter("d_m", 1, unit="m"), calo.Parameter("g", 1, shape="users")],
    [calo.Real("z", 1, 0, 1)],
    lambda site, x: x["z"][:, 0] * site["d_m"] + site["g"].sum(-1),
    solvers={"one": lambda site: {"z": torch.ones_like(site["d_m"])[:, None]}},
)


@needs_arrow
@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.one_of(QUOTED, st.just("007"), TEXTS), CELLS, CELLS, CELLS), max_size=3),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["id", '\ufeff"id"', "", "notes"]),
    st.sampled_from([None, None, ".", ","]),
)
def test_both_readers_give_the_same_table_or_message(
    tmp_path_factory, rows, mark, end, first, decimal
):
    path = tmp_path_factory.getbasetemp() / "both.csv"
    lines = [mark.join(row) + end for row in [(first, "d_m", "g_1", "g_2"), *rows]]
    path.write_bytes("".join(lines).encode())
    fast, plain = both_ways(lambda: calo.solve(path, problem=TOY, solver="one", decimal=decimal))
    if isinstance(plain, str):
        assert fast == plain
    else:
        pd.testing.assert_frame_equal(fast, plain, check_exact=True)


@needs_arrow
def test_usual_files_and_our_own_results_do_not_need_the_plain_reader(tmp_path, monkeypatch):
    monkeypatch.delattr(delimited, "from_rows")
    first = calo.solve(EXAMPLE, solver="bcd").replace("farm", 'a "farm",\nfar')
    with (tmp_path / "a.csv").open("w", newline="") as file:
        write_csv(first, file)
    assert '"' in (tmp_path / "a.csv").read_text()
    again = calo.solve(tmp_path / "a.csv", solver="bcd", keep=["placement", "power", "elements"])
    pd.testing.assert_frame_equal(again, first, check_exact=True)


def written(frame, separator):
    write_csv(frame, stream := io.StringIO(newline=""), separator)
    return stream.getvalue().encode(errors="backslashreplace")


@needs_arrow
@given(
    st.lists(st.tuples(st.floats(), TEXTS, st.integers(-5, 2**62)), min_size=1),
    st.sampled_from(",\t"),
)
def test_both_writers_give_the_same_bytes(rows, separator):
    frame = pd.DataFrame(rows, columns=["x", "=text", "n"])
    odd = [None, "-1.5", "-1e3x", "\ud800", 1.5, [1], True]
    frame["odd"] = pd.Series((odd * len(rows))[: len(rows)], dtype=object)
    frame["gaps"] = frame["=text"].where(frame.n % 2 == 0)
    fast, plain = both_ways(lambda: written(frame.assign(m=frame.n.astype("Int64")), separator))
    assert fast == plain


@needs_arrow
def test_files_hold_every_digit_of_numbers_of_any_size():
    rng = np.random.default_rng(0)
    values = rng.normal(size=30_000) * 10.0 ** rng.integers(-12, 20, 30_000)
    edges = 10.0 ** np.arange(-8, 23)
    values = np.concatenate([values, values.round(), edges, np.nextafter(edges, 0), [-0.0, 5e-324]])
    lines = written(pd.DataFrame({"a": values, "b": 1}), ",").decode().splitlines()[1:]
    assert lines == [f"{value!r},1" for value in values.tolist()]
