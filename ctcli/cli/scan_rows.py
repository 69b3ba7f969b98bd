"""The rows that `reconstruct` prints for `--json` and `--jsonl`."""

from contextlib import suppress
from typing import Any

from ctcli.base.errors import InputError
from ctcli.base.rows import Row
from ctcli.base.textfile import Document, typed
from ctcli.cli.batch import Task
from ctcli.geometry import Geometry
from ctcli.measured.verdict.grades import GRADES

# Keys that came later stand after those of the first release.
_KEYS = (
    *("output", "model", "verdict", "causes", "repaired", "misfit", "center"),
    *("input", "seconds", "version", "tilt", "suspected", "unchecked"),
)


def of_record(task: Task, record: dict[str, Any] | None) -> Row:
    """A scan's row, with None for whatever its record does not hold. It may be a stranger's."""
    row: Row = dict.fromkeys(_KEYS) | {"input": task.source, "output": task.output}
    record = record or {}
    row |= {key: record[key] for key in ("model", "version") if isinstance(record.get(key), str)}
    for key in ("causes", "repaired", "suspected", "unchecked"):
        if isinstance(record.get(key), list):
            row[key] = ",".join(map(str, record[key]))
    if record.get("verdict") in GRADES:
        row["verdict"] = record["verdict"]
    if isinstance(misfit := typed(record.get("misfit")), int | float):
        row["misfit"] = misfit
    if isinstance(record.get("geometry"), dict):
        with suppress(InputError):
            found = Geometry.from_document(Document(task.output, record["geometry"]))
            row |= {"center": found.center, "tilt": found.detector_tilt}
    return row
