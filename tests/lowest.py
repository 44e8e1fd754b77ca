"""Print the lowest versions that pyproject.toml allows, for pip. An argument adds that extra."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [line for name in sys.argv[1:] for line in project["optional-dependencies"][name]]
# An extra may raise a version, so it comes last.
lowest = dict(
    re.match(r"(.+)>=([\d.]+)", line).groups() for line in project["dependencies"] + extras
)
print(*(f"{name}=={version}" for name, version in lowest.items()))
