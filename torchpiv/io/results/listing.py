"""Which files of a folder are its results: those that its summary lists."""

import re
from collections.abc import Mapping
from typing import Any

RESULT_NAME = re.compile(r"(particles|pairs)_\d{4,}\.csv|flow_\d{4,}\.nc|corrected_cam\d+\.json|report\.html")


def listed(summary: Mapping[str, Any]) -> list[str]:
    """The names of the files that the content of a `summary.json` vouches for."""
    names = [f"particles_{name}.csv" for name in summary.get("frames", ())]
    for name, entry in summary["pairs"].items():
        names += [f"flow_{name}.nc", *[f"pairs_{name}.csv"] * ("pairs" in entry)]
    calibration = summary.get("self_calibration") or {}
    cameras = len(calibration["shifts"]) if calibration.get("corrected") else 0
    names += [f"corrected_cam{k + 1}.json" for k in range(cameras)]
    return [name for name in (*names, "report.html") if RESULT_NAME.fullmatch(name)]
