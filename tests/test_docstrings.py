"""Each public name has an example, and it runs."""

import doctest
import inspect

import numpy as np
import pytest
import torch

import calo
from calo.problems import double_ris

PUBLIC = {
    name: getattr(home, name) for home in (calo, calo.paper, double_ris) for name in home.__all__
}


def docstrings(name):
    members = [v for k, v in vars(PUBLIC[name]).items() if inspect.isfunction(v) and k[0] != "_"]
    return [one.__doc__ or "" for one in (PUBLIC[name], *members)]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"calo": calo, "np": np, "torch": torch, "double_ris": double_ris}
    runner, texts = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), docstrings(name)
    assert ">>>" in texts[0]
    for text in texts:
        assert not runner.run(doctest.DocTestParser().get_doctest(text, names, name, "", 0)).failed
