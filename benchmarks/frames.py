"""How often ctcli finds how a lab's frames lie, and how often it changes frames that need nothing.

Each generated scan is saved as counts with no flat field, and is read with `--center auto`.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

import ctcli
from benchmarks.common import show
from benchmarks.generated.scans import Trial, draw
from ctcli import Geometry

OPEN_BEAM = 40_000
FAULTS = ("horizontal", "reversed", "repeated", "row offset", "collimator", "negative")
UNSTATED = (
    "angles",
    "views",
    "arc",
    "detector_offset",
    "row_offset",
    "slice_offset",
    "detector_tilt",
)


def lab_scan(seed: int) -> Trial:
    """A generated scan with a panel's rows, over the arc that ctcli assumes or a short one."""
    trial = draw(seed)
    if trial.geometry.beam != "cone":
        trial = replace(trial, heights=np.linspace(-0.3, 0.3, 20) * trial.geometry.image_size[0])
    return trial if trial.short or trial.half_fan or seed % 5 == 0 else trial.well_covered()


def frames_of(trial: Trial) -> np.ndarray:
    """Counts (views, rows, columns)."""
    return (OPEN_BEAM * np.exp(-trial.measured())).transpose(1, 0, 2)


def findings(
    frames: np.ndarray, true: Geometry, state_arc: bool
) -> tuple[set[str], Geometry | None]:
    """What ctcli concludes from some frames, and the geometry that it ends with."""
    keys = {key: value for key, value in true.to_dict().items() if key not in UNSTATED}
    del keys["detector_count"]
    keys.pop("detector_rows", None)
    keys |= {"arc": true.arc} if state_arc else {}
    center = "auto" if abs(true.arc) >= 180 else true.center
    try:
        scan = ctcli.load_scan(frames, keys, counts=True, projections=True, center=center)._data
    except ctcli.InputError as error:
        return {"negative" if "invert" in str(error) else f"refused: {error}"}, None
    geometry, doubts = scan.whole, " ".join(doubt.text for doubt in scan.doubts)
    found = {
        "horizontal": "rotate_frames" in scan.found or "horizontal" in doubts,
        "reversed": geometry.arc < 0,
        "repeated": (not state_arc and abs(geometry.arc) not in (180, 360))
        or "last view" in doubts,
        "row offset": geometry.row_offset != 0 or "orbit's plane" in doubts,
        "collimator": bool(scan.found.keys() & {"crop_rows", "crop_columns"}),
    }
    return {name for name, is_found in found.items() if is_found}, geometry


def is_assumed(geometry: Geometry) -> bool:
    return geometry.arc == (180 if geometry.beam == "parallel" else 360)


def false_findings(seed: int) -> set[str]:
    """What is found in a scan that has no such fault."""
    trial = lab_scan(seed)
    return findings(frames_of(trial), trial.geometry, not is_assumed(trial.geometry))[0]


def spoiled(seed: int, fault: str) -> tuple[np.ndarray, Geometry] | None:
    """The frames of a complete scan with one fault, or None where that fault changes nothing."""
    trial, random = lab_scan(seed).well_covered(), np.random.default_rng([seed, 2])
    true = trial.geometry
    moves = not trial.kind.round
    if trial.half_fan or (fault in FAULTS[:3] and not moves):
        return None
    if (fault == "reversed" and true.beam == "parallel") or (
        fault == "row offset" and not true.is_cone
    ):
        return None
    if fault == "reversed":
        trial = replace(trial, geometry=true.replace(arc=-true.arc))
    elif fault == "repeated":
        trial = replace(trial, geometry=true.replace(arc=true.arc * true.views / (true.views - 1)))
    elif fault == "row offset":
        rows = random.choice([-1, 1]) * random.uniform(0.2, 0.45) * true.detector_rows
        height = np.array([0, 0, -rows * true.row_pitch])
        parts = [replace(part, center=tuple(part.center + height)) for part in trial.parts]
        trial = replace(trial, parts=parts, geometry=true.replace(row_offset=rows))
    frames = frames_of(trial)
    if fault == "horizontal":
        frames = np.rot90(frames, random.choice([1, 3]), (1, 2))
    elif fault == "collimator":
        columns = np.arange(true.detector_count)
        inside = np.minimum(columns - random.uniform(2, 4), columns[::-1] - random.uniform(2, 4))
        frames = frames * np.maximum(inside.clip(0, 1), random.uniform(0.01, 0.1))
    elif fault == "negative":
        frames = 2**16 - 1 - frames
    return frames, trial.geometry


def is_found(seed: int, fault: str) -> bool | None:
    """Whether a fault is found, and a row offset to within 2 rows. None if there is none."""
    if (made := spoiled(seed, fault)) is None:
        return None
    found, geometry = findings(*made, state_arc=False)
    return fault in found and (
        fault != "row offset" or abs(geometry.row_offset - made[1].row_offset) < 2
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=10_000, help="Tune only on seeds below this.")
    parser.add_argument("--count", type=int, default=240)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    false, found, tried = Counter(), Counter(), Counter()
    for seed in range(given.first, given.first + given.count):
        if wrong := false_findings(seed):
            print(f"{lab_scan(seed)}: {', '.join(wrong)}", flush=True)
        false.update(wrong)
        for fault in FAULTS if seed // 24 % 2 == 0 else ("row offset",):
            if (result := is_found(seed, fault)) is not None:
                tried[fault] += 1
                found[fault] += result
    show(
        [
            {
                "fault": fault,
                "found where it is": f"{found[fault]} of {tried[fault]}",
                "found where it is not": f"{false[fault]} of {given.count}",
            }
            for fault in FAULTS
        ]
    )


if __name__ == "__main__":
    main()
