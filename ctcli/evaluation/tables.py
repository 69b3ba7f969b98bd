"""Summarising each slice's scores as a table of means and spreads, and formatting it."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from ctcli.base.rows import Row, text
from ctcli.evaluation.metrics import NAMES

_OF_THE_SCAN = ("views", "arc", "photons", "electronic_noise", "kvp", "metal", "protocol")
_LABELS = ("model", "weights", "image", *_OF_THE_SCAN)
_PER_LESION = ("lesion_contrast", "lesions_kept")
_OF_UNCERTAINTY = ("within_two_deviations", "uncertainty_correlation")
_AVERAGED = (*NAMES, "seconds_per_slice", *_PER_LESION, "false_spots_per_slice", *_OF_UNCERTAINTY)
_SHOWN = {
    "psnr": ("PSNR (dB)", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "fsim": ("FSIM", ".4f"),
    "rmse_hu": ("RMSE (HU)", ".1f"),
    "mae_hu": ("MAE (HU)", ".1f"),
    "nmse": ("NMSE", ".1e"),
    "rrmse": ("rRMSE", ".2%"),
    "psnr_gain": ("gain (dB)", "+z.2f"),
    "p_value": ("p", ".2g"),
    "unseen_error": ("unseen error", ".2%"),
    "seconds_per_slice": ("s/slice", ".2f"),
    "lesion_contrast": ("contrast back", ".0%"),
    "lesions_kept": ("lesions kept", ".0%"),
    "false_spots_per_slice": ("false spots a slice", ".2f"),
    "within_two_deviations": ("within 2 deviations", ".1%"),
    "uncertainty_correlation": ("rank correlation", ".2f"),
    "mean_uncertainty": ("uncertainty (1/mm)", ".2g"),
}
_COLUMNS = {"views": "{} views", "arc": "{} degrees", "photons": "{} photons"}
BEST = " *"
_BETTER = {"psnr": max, "ssim": max, "fsim": max, "rmse_hu": min, "unseen_error": min}
_SHARED = (
    "protocol",
    "photons",
    "electronic_noise",
    "kvp",
    "metal",
    "views",
    "arc",
    "slices",
    "patients",
    "volume",
    "lesions",
)


@dataclass
class _Moments:
    weight: float = 0.0
    total: float = 0.0
    squares: float = 0.0

    def add(self, value: float, weight: float) -> None:
        if not math.isnan(value):
            self.weight += weight
            self.total += weight * value
            self.squares += weight * value**2

    @property
    def mean(self) -> float:
        return self.total / self.weight if self.weight else math.nan

    @property
    def spread(self) -> float:
        if not math.isfinite(self.mean):
            return math.nan
        return math.sqrt(max(self.squares / self.weight - self.mean**2, 0))


def scan_of(row: Row) -> tuple[object, ...]:
    """The labels that tell a row's way of scanning from the others."""
    return tuple(row.get(key) for key in _OF_THE_SCAN)


def summarise(rows: Iterable[Row]) -> list[Row]:
    """Means and standard deviations over slices.

    A slice on which a score has no meaning is left out of it.
    """
    groups: dict[tuple[object, ...], tuple[Row, dict[str, _Moments]]] = {}
    for row in rows:
        labels = {key: row[key] for key in _LABELS if key in row}
        summary, moments = groups.setdefault(tuple(labels.values()), (labels | {"slices": 0}, {}))
        summary["slices"] += 1
        if "lesions" in row:
            summary["lesions"] = summary.get("lesions", 0) + row["lesions"]
        for key in (key for key in _AVERAGED if key in row):
            weight = row["lesions"] if key in _PER_LESION else 1
            moments.setdefault(key, _Moments()).add(row[key], weight)
    return [
        summary
        | {key: m.mean for key, m in moments.items()}
        | {f"{key}_std": moments[key].spread for key in NAMES}
        for summary, moments in groups.values()
    ]


def for_reading(
    rows: list[Row], spreads: tuple[str, ...] = ("psnr", "ssim"), marked: bool = False
) -> tuple[list[Row], str]:
    """Rounded rows under readable headings, and a sentence with what all of them share."""
    first = {key: rows[0][key] for key in _SHARED if key in rows[0]}
    common = {key: v for key, v in first.items() if all(row.get(key) == v for row in rows)}

    def cell(row: Row, key: str) -> object:
        if key == "photons" and not row[key] and row.get("protocol") == "measured":
            return "as measured"
        if key == "photons":
            return re.sub(r"\.?0*e\+0?", "e", f"{row[key]:.3e}") if row[key] else "no noise"
        if key in ("kvp", "arc"):
            return f"{row[key]:g}"
        if key not in _SHOWN:
            return row[key]
        if math.isnan(row[key]):
            return None
        if key == "psnr_gain" and math.isfinite(row.get("psnr_gain_low", math.nan)):
            return "{psnr_gain:+z.2f} ({psnr_gain_low:z.2f} to {psnr_gain_high:z.2f})".format(**row)
        spread, style = row.get(f"{key}_std", math.nan), _SHOWN[key][1]
        if key in spreads and row.get("slices", 1) > 1 and math.isfinite(spread):
            return f"{row[key]:{style}} ± {spread:{style}}"
        return f"{row[key]:{style}}"

    shown = [
        {
            _SHOWN.get(k, (k,))[0]: cell(row, k)
            for k in _with_gains_after_psnr(row)
            if k not in (*common, "weights") and not k.endswith(("_std", "_low", "_high"))
        }
        for row in rows
    ]
    facts = [f"{key.replace('_', ' ')}: {text(cell(common, key))}" for key in common]
    if small := dict.fromkeys(row["model"] for row in rows if row.get("weights") == "compact"):
        facts.append(f"compact weights, not the papers': {', '.join(small)}")
    if any("±" in str(row.get(_SHOWN[key][0])) for row in shown for key in spreads):
        facts.append("± is the standard deviation over the slices")
    if marked and _mark_best(rows, shown):
        facts.append(f"{BEST.strip()} marks the best score")
    return shown, "; ".join(facts)


def _with_gains_after_psnr(row: Row) -> list[str]:
    gains = [key for key in ("psnr_gain", "p_value") if key in row]
    others = (key for key in row if key not in gains)
    return [shown for key in others for shown in ([key, *gains] if key == "psnr" else [key])]


def across(rows: list[Row], scores: tuple[str, ...]) -> tuple[list[Row], str]:
    """Some scores with a line for each model and a column for each scan, and their caption."""
    headings = [_SHOWN[key][0] for key in scores]
    is_one_scan = len({scan_of(row) for row in rows}) == 1
    marked = not _BETTER.keys().isdisjoint(scores)
    shown, caption = for_reading(rows, scores if is_one_scan else (), marked)
    name = "model" if "model" in rows[0] else "image"
    if is_one_scan:
        return [{key: row[key] for key in (name, *headings)} for row in shown], caption
    lines: dict[str, Row] = {}
    for row in shown:
        scan = (_COLUMNS.get(k, "{}").format(row[k]) for k in _OF_THE_SCAN if k in row)
        line = lines.setdefault(row[name], {name: row[name]})
        line[", ".join(scan)] = " / ".join(text(row[heading]) for heading in headings)
    return list(lines.values()), f"each cell: {' / '.join(headings)}; {caption}"


def _mark_best(rows: list[Row], shown: list[Row]) -> bool:
    """Mark the best scores among the rows of each scan. Return whether any rows were compared."""
    by_scan: dict[tuple[object, ...], list[int]] = {}
    for number, row in enumerate(rows):
        by_scan.setdefault((*scan_of(row), row.get("volume"), row.get("slice")), []).append(number)
    contests = [numbers for numbers in by_scan.values() if len(numbers) > 1]
    for numbers in contests:
        for key, best in _BETTER.items():
            scored = [n for n in numbers if not math.isnan(rows[n].get(key, math.nan))]
            for n in (n for n in scored if rows[n][key] == best(rows[m][key] for m in scored)):
                shown[n][_SHOWN[key][0]] += BEST
    return bool(contests)
