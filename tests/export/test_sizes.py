"""Several sizes in one export, and the files for MATLAB. tests/installed runs those in Octave."""

import pickle
import re
from collections import Counter

import native
import numpy as np
import pytest
from conftest import ROOT

import calo
from calo.cli import main

WATER = str(ROOT / "examples" / "water_filling_sizes.py")
PROGRAM = """
#include <math.h>
#include "water.h"

int main(void) {
    const double two[] = {1, 0.5, 3}, three[] = {1, 1, 1, 6};
    double result[WATER_MOST_OUTPUTS] = {7};
    static char memory[WATER_WORKSPACE_BYTES];
    const int small = water_size(2), large = water_size(3), none = water_size(4);
    if (WATER_SIZES != 2 || none != -1 || water_self_test()) return 1;
    if (water_inputs(small) != 3 || water_outputs(large) != 4 || water_inputs(none)) return 2;
    if (water_solve(none, two, result) != WATER_INVALID_INPUT) return 3;
    if (water_solve_with(2, two, result, memory) != WATER_INVALID_INPUT || result[0] != 7) return 4;
    if (water_solve(small, two, result) || fabs(result[0] - 2) > 1e-3) return 5;
    if (water_solve_checked_with(large, three, 0, result, memory)) return 6;
    return water_solve_from(large, three, result, result) || fabs(result[3] - log2(27)) > 1e-6;
}
"""


@pytest.fixture(scope="module")
def solver():
    return calo.load(calo.get_problem("multicell").model)


def test_c_takes_the_number_of_a_size(tmp_path):
    words = ["--problem", WATER, "--solver", "search", "--sizes", "channels=3,2"]
    assert main(["export", *words, "-o", str(tmp_path / "water.c")]) == 0
    (tmp_path / "use.c").write_text(PROGRAM)
    native.run("gcc", *native.STRICT, *native.SANITIZED, "use.c", "water.c", "-lm", cwd=tmp_path)
    native.run(tmp_path / "a.out", cwd=tmp_path)
    assert "Size 1 has channels = 3" in (tmp_path / "water.h").read_text()


def test_weights_are_stored_once_and_one_size_keeps_its_interface(solver, tmp_path):
    solver.export(tmp_path / "many.c", {"links": [2, 5, 12]})
    tables = re.findall(r"(?s)float table\d+\[\d+\] = \{(.*?)\}", (tmp_path / "many.c").read_text())
    weights = Counter(re.findall(r"-?\d\.\d{6,}(?:e-\d+)?", " ".join(tables)))
    assert len(weights) > 4500 and sum(weights.values()) < 1.01 * len(weights)
    for compiler in ("gcc", "clang"):
        native.run(compiler, *native.STRICT, "-fsyntax-only", "many.c", cwd=tmp_path)
    solver.export(tmp_path / "one.c", {"links": [4]})
    assert "int one_solve(const double *site, double *result);" in (tmp_path / "one.h").read_text()


def test_a_compiled_solver_finds_the_size_of_its_sites(solver):
    fast = pickle.loads(pickle.dumps(solver.compile({"links": range(2, 4)})))
    assert fast.sizes == [{"links": 2}, {"links": 3}]
    for links in (2, 3):
        gain = solver.problem.sample(3, sizes={"links": links})["gain"].numpy()
        expected = solver.solve_arrays({"gain": gain}, solver="net")["rate_bps_hz"]
        assert np.allclose(fast({"gain": gain})["rate_bps_hz"], expected, rtol=1e-5)
        assert np.allclose(fast(gain[0].ravel())[-1], expected[0], rtol=1e-5)
        assert len(fast.at(links=links).inputs) == links**2
    for call in (
        lambda: fast({"gain": np.ones((4, 4))}),
        lambda: fast(np.ones(5)),
        lambda: fast.at(links=4),
    ):
        with pytest.raises(
            calo.CaloError, match=r"None of this solver's sizes .* links=2; links=3"
        ):
            call()


@pytest.mark.parametrize(
    ("name", "sizes", "message"),
    [
        ("a.c", {"links": []}, "must be a whole number"),
        ("a.c", {"links": [2, 2.5]}, "must be a whole number"),
        ("a.onnx", {"links": [2, 3]}, "ONNX takes one length"),
        ("a.m", None, "any number of links"),
        ("end.m", {"links": 2}, "MATLAB cannot give"),
        ("my-solver.m", {"links": 2}, "must be a letter"),
    ],
)
def test_a_wrong_export_is_named_and_writes_nothing(solver, name, sizes, message, tmp_path):
    with pytest.raises(calo.CaloError, match=message):
        solver.export(tmp_path / name, sizes)
    assert not list(tmp_path.iterdir())


def test_matlab_gets_a_function_with_help_and_its_sources(solver, tmp_path):
    solver.export(tmp_path / "cells.m", {"links": [2, 3]})
    assert sorted(one.name for one in tmp_path.iterdir()) == [
        "cells.c",
        "cells.h",
        "cells.m",
        "cells_mex.c",
    ]
    text = (tmp_path / "cells.m").read_text()
    assert re.search(r"%\s+gain\s+links x links x sites", text) and "links = 3" in text
    assert re.search(r"checksum = '(\w{16})'", text)[1] in (tmp_path / "cells_mex.c").read_text()
