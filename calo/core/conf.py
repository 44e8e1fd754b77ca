"""The `conf` folder: inside the package once installed, beside it in a checkout."""

from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def read_conf(name: str) -> dict[str, Any]:
    """One config file as plain values, over those that it builds on, without Hydra."""
    path = CONF / f"{name}.yaml"
    own = yaml.safe_load(path.read_text(encoding="utf-8"))
    group = name.partition("/")[0]
    values: dict[str, Any] = {}
    for base in own.pop("defaults", []):
        values |= {} if base == "_self_" else read_conf(f"{group}/{base}")
    return values | own
