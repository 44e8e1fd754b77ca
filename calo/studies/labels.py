"""The words and numbers by which a study's figures and tables name things."""

import math
import re
from typing import Any

from calo.report.figures import axis_label
from calo.studies.points import STEPS
from calo.studies.summary import Outline

_INITIALS = {"bs", "csi", "ee", "irs", "mse", "ris", "se", "sinr", "snr", "uav"}


def label_of(outline: Outline, name: str) -> str:
    """ris_power_dbm becomes "RIS power (dBm)". A declared unit comes before the name's own."""
    text = axis_label("iterations" if name == STEPS else name, unit=outline.units.get(name, ""))
    text = " ".join(word.upper() if word in _INITIALS else word for word in text.split(" "))
    return text[0].upper() + text[1:] if text.split(" ")[0][1:] else text


def text_of(value: Any) -> str:
    return re.sub("^-", "−", f"{value:.6g}") if isinstance(value, float) else str(value)


def percent(share: float) -> str:
    """A share that is neither shown as all nor as none unless it is."""
    whole = math.floor(100 * share + 1e-9)
    return f"{whole}%" if whole or not share else "<1%"
