"""Arrow reads and writes text as the plain reader and writer do."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import EXAMPLE
from hypothesis import given, settings
from hypothesis import strategies as st

import calo
from calo.files.tables import arrow_text, delimited
from calo.files.writers import write_csv

needs_arrow = pytest.mark.skipif(not arrow_text.is_installed(), reason="needs pyarrow")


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
