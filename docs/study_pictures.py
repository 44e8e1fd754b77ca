"""Draws the studies that the manual shows, by running its tutorial and the three examples."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
WORK, WIDTH = DOCS.parent / "outputs" / "studies", 840
EXAMPLES = {
    "square_law": "square_law",
    "rate_vs_power": "surface_vs_power",
    "rate_vs_pilots": "rate_vs_pilots",
}
TUTORIAL = {"figure1": "tutorial_power", "figure2": "tutorial_cdf", "figure4": "tutorial_steps"}


def keep(drawn, name):
    """A small copy for the manual."""
    image = Image.open(f"{drawn}.png").convert("RGB")
    image = image.resize((WIDTH, WIDTH * image.height // image.width), Image.Resampling.LANCZOS)
    image.quantize(256, dither=Image.Dither.NONE).save(DOCS / "images" / f"{name}.png")


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(WORK):
        blocks = re.findall(
            r"(?ms)^```python\n(.*?)^```", (DOCS / "figure-tutorial.md").read_text()
        )
        exec("\n".join(blocks).replace(".pdf", ".png"), {"__name__": "__main__"})
        for example in EXAMPLES:
            script = DOCS.parent / "examples" / f"{example}.py"
            subprocess.run([sys.executable, script, f"{example}.png"], check=True)
        for drawn, name in (TUTORIAL | EXAMPLES).items():
            keep(drawn, name)
