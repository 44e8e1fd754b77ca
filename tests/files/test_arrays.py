"""Files of arrays, columns that pass through, and tables at the limits."""

import json
import stat

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from conftest import EXAMPLE, python

import calo
from calo.cli import main

GAIN_DB = np.array([[15.0, 3], [3, 15]])
SITES = pd.read_csv(EXAMPLE).drop(columns="id")
IDS = [617700169958293503, 617700169958293504, 1, 2]


def cells(path, **options):
    return calo.solve(path, problem="multicell", solver="wmmse", **options)


@pytest.mark.parametrize("name", ["gain_db", "G_dB", "GdB"])
def test_an_array_in_decibels_is_converted(tmp_path, name):
    np.savez(tmp_path / "a.npz", **{name: GAIN_DB})
    scipy.io.savemat(tmp_path / "a.mat", {name: GAIN_DB})
    np.save(tmp_path / f"{name}.npy", GAIN_DB)
    for path in tmp_path.iterdir():
        assert cells(path).rate_bps_hz[0] == pytest.approx(2 * np.log2(1 + 10**1.5 / (1 + 10**0.3)))


@pytest.mark.parametrize(
    "arrays", [{"H": np.ones((2, 2)), "K": 2}, {"gain": np.ones((2, 2)), "t": np.arange(7)}]
)
def test_arrays_that_do_not_fit_are_listed_with_their_shapes(tmp_path, arrays):
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    with pytest.raises(calo.CaloError, match=r"holds \w+ \(2, 2\), \w \(1, \d\)"):
        cells(tmp_path / "a.mat")


def solved(source, ending, code=0):
    target = source.with_name(f"out{ending}")
    assert main(["solve", str(source), "--solver", "bcd", "-o", str(target)]) == code
    return target


def as_json(tmp_path, ids):
    sites = [site | {"id": i} for site, i in zip(SITES.to_dict("records"), ids, strict=True)]
    (tmp_path / "in.json").write_text(json.dumps(sites))
    return tmp_path / "in.json"


def test_long_integers_keep_every_digit(tmp_path):
    SITES.assign(id=IDS).to_parquet(tmp_path / "in.parquet")
    for source in (tmp_path / "in.parquet", as_json(tmp_path, IDS)):
        assert pd.read_excel(solved(source, ".xlsx"), dtype=str).id.tolist() == list(map(str, IDS))
    vast = [10**19 + 1, 10**25, 1, 2]
    for ending, read in (
        (".csv", lambda p: pd.read_csv(p, dtype=str)),
        (".parquet", pd.read_parquet),
    ):
        assert list(map(int, read(solved(as_json(tmp_path, vast), ending)).id)) == vast


def test_parquet_keeps_mixed_numbers_lists_and_a_kept_index(tmp_path):
    SITES.assign(id=[3, 2.5, 1, 2]).to_excel(tmp_path / "in.xlsx", index=False)
    assert pd.read_parquet(solved(tmp_path / "in.xlsx", ".parquet")).id.tolist() == [3, 2.5, 1, 2]
    lists = [[1, 2], [3], [], [4]]
    found = pd.read_parquet(solved(as_json(tmp_path, lists), ".parquet")).id
    assert [list(cell) for cell in found] == lists
    SITES.assign(id=list("abcd")).set_index("id", drop=False).to_parquet(tmp_path / "in.parquet")
    assert calo.solve(tmp_path / "in.parquet", solver="bcd").id.tolist() == list("abcd")


def test_matlab_cells_and_structs_pass_through(tmp_path):
    arrays = {name: column.to_numpy() for name, column in SITES.items()}
    ids = np.array(["007", "a", "b", "c"], dtype=object)
    scipy.io.savemat(tmp_path / "in.mat", arrays | {"id": ids, "about": {"year": 2024}})
    found = json.loads(solved(tmp_path / "in.mat", ".json").read_text())
    assert (found[0]["id"], found[3]["about"]) == ("007", {"year": 2024})


@pytest.mark.parametrize(
    ("text", "ending"), [("\uffff", ".xlsx"), ("\ud800", ".csv"), ("\ud800", ".parquet")]
)
def test_text_that_a_format_cannot_hold_is_refused(tmp_path, text, ending):
    assert not solved(as_json(tmp_path, [text, "a", "b", "c"]), ending, code=2).exists()


def test_overwriting_keeps_a_file_private(tmp_path):
    (tmp_path / "out.csv").touch(0o600)
    assert stat.S_IMODE(solved(as_json(tmp_path, IDS), ".csv").stat().st_mode) == 0o600


def workbook(path, empty):
    book = openpyxl.Workbook()
    for row in [list(SITES), *SITES.to_numpy().tolist()]:
        book.active.append(row)
    for cell in empty:
        book.active[cell].font = openpyxl.styles.Font(bold=True)
    book.save(path)


VAST = {
    "corners.xlsx": (lambda path: workbook(path, ["XFD1", "A20000"]), 0),
    "edge.xlsx": (lambda path: workbook(path, [f"XFD{row}" for row in range(1, 10_001)]), 0),
    "repeat.json": ("{" + "".join(f'"k{i}": 1,' for i in range(60_000)) + '"k59999": 2}', 2),
    "columns.json": (json.dumps({f"k{i}": {str(i): 1} for i in range(30_000)}), 2),
    "deep.json": (
        json.dumps(SITES.iloc[0].to_dict())[:-1] + ', "id": ' + "[" * 600 + "]" * 600 + "}",
        2,
    ),
}


@pytest.mark.parametrize("name", VAST)
def test_a_small_file_that_implies_a_vast_table_needs_little_memory_and_work(tmp_path, name):
    content, code = VAST[name]
    content(tmp_path / name) if callable(content) else (tmp_path / name).write_text(content)
    capped = (
        "import resource, sys; from calo.cli import main; "
        "resource.setrlimit(resource.RLIMIT_DATA, (2**32,) * 2); "
        "resource.setrlimit(resource.RLIMIT_CPU, (30,) * 2); sys.exit(main())"
    )
    done = python("-c", capped, "solve", name, "--solver", "bcd", cwd=tmp_path, code=code)
    assert len(done.stdout.splitlines()) == (0 if code else 5) and "Traceback" not in done.stderr


MASK = np.array([[False, True, False], [True, False, False]])
MASKED = calo.Problem(
    "masked",
    [
        calo.Parameter("mask", shape="links"),
        calo.Parameter("on"),
        calo.Parameter("far_m", default=1, unit="m"),
    ],
    [calo.Budget("p", "links", total=1)],
    lambda site, x: (site["mask"] * x["p"]).sum(-1) + site["on"],
    solvers={"even": lambda site: {"p": 0 * site["mask"] + 1 / site["mask"].shape[1]}},
)


def masked(sites, **options):
    return calo.solve(sites, problem=MASKED, solver="even", **options)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "a.mat": scipy.io.savemat,
    "a.h5": write_hdf5,
    "a.json": lambda path, arrays: path.write_text(
        json.dumps({k: v.tolist() for k, v in arrays.items()})
    ),
    "a.csv": lambda path, arrays: masked(arrays).iloc[:, :4].astype(bool).to_csv(path, index=False),
    "a.xlsx": lambda path, arrays: (
        masked(arrays).iloc[:, :4].astype(bool).to_excel(path, index=False)
    ),
    "a.parquet": lambda path, arrays: masked(arrays).iloc[:, :4].astype(bool).to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_true_and_false_are_1_and_0_in_a_mask(tmp_path, name):
    WRITERS[name](tmp_path / name, {"mask": MASK, "on": np.array([True, False])})
    assert masked(tmp_path / name).objective.tolist() == pytest.approx([4 / 3, 1 / 3])


def test_true_is_no_length_and_masks_may_differ_in_size():
    sites = [{"mask": [True, False]}, {"mask": [False, False, True]}]
    assert masked(sites, set={"on": True}).objective.tolist() == pytest.approx([3 / 2, 4 / 3])
    with pytest.raises(calo.CaloError, match="'True' is not a finite real number"):
        masked({"mask": MASK, "on": 1, "far_m": [True, True]})


@pytest.mark.parametrize("name", ["a.h5", "a.hdf5", "a.mat", "a.dat"])
def test_plain_hdf5_keeps_its_axes(tmp_path, name):
    gain = np.random.default_rng(0).exponential(size=(2, 3, 3))
    write_hdf5(tmp_path / name, {"test/gain": gain, "id": ["007", "é"]})
    found = cells(tmp_path / name)
    assert found.id.tolist() == ["007", "é"] and found.gain_1_2.tolist() == gain[:, 0, 1].tolist()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (
            {"train/gain": GAIN_DB, "test/gain": GAIN_DB},
            "Two of its groups hold an array named gain",
        ),
        ({"gain": h5py.ExternalLink("other.h5", "gain")}, "holds links"),
        ({"gain": h5py.Empty("f")}, "not an array of numbers"),
    ],
)
def test_what_is_wrong_with_hdf5_is_named(tmp_path, arrays, message):
    write_hdf5(tmp_path / "a.h5", arrays)
    with pytest.raises(calo.CaloError, match=message):
        cells(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["town.npy", "town.npz", "town.h5"])
def test_a_lone_array_is_the_parameter_that_is_not_set(tmp_path, name):
    channel = np.random.default_rng(0).normal(size=(2, 4, 8)) * (1e-5 + 2e-5j)
    write = WRITERS.get(f"a{name[4:]}", lambda path, arrays: np.save(path, channel))
    write(tmp_path / name, {"town": channel})
    options = {"problem": "miso_downlink", "solver": "rzf"}
    found = calo.solve_arrays(
        tmp_path / name, set={"bs_power_w": 1, "noise_user_dbm": -90}, **options
    )
    given = {"channel": channel, "bs_power_dbm": 30, "noise_user_dbm": -90}
    np.testing.assert_allclose(found["beam"], calo.solve_arrays(given, **options)["beam"])
