"""Put a run's weights in weights/, and list them in the manifest."""

import argparse
import hashlib
import json
import shutil
from pathlib import Path

from ctcli.base import resources
from ctcli.models.weights import files, shipped

DATA = (
    "595 chest, abdomen and pelvis slices of 65 patients from The Cancer Imaging Archive (CC BY "
    "3.0 and 4.0); docs/data.md credits each collection"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--data", help="what they were trained on, if the manifest says otherwise")
    parser.add_argument("--keep-range", action="store_true", help="after a run on volumes alone")
    arguments = parser.parse_args()
    loaded = files.load(arguments.weights)
    header, target = loaded.header, resources.WEIGHTS / f"{loaded.header.model}.safetensors"
    if arguments.keep_range:  # the network for slices has not changed
        header = header.model_copy(update={"trained_for": files.load(target).header.trained_for})
        files.save(target, header, loaded.network)
    else:
        shutil.copyfile(arguments.weights, target)
    entry = {
        "file": target.name,
        "sha256": hashlib.sha256(target.read_bytes()).hexdigest(),
        "parameters": sum(parameter.numel() for parameter in loaded.network.parameters()),
        "data": arguments.data or shipped.entries().get(header.model, {}).get("data", DATA),
        "minutes": round(sum(run.minutes for run in header.runs), 1),
        **header.model_dump(mode="json", exclude={"network"}),
    }
    entries = shipped.entries() | {header.model: entry}
    listing = {
        "format_version": shipped.FORMAT_VERSION,
        "weights": [entries[model] for model in sorted(entries)],
    }
    resources.MANIFEST.write_text(json.dumps(listing, indent=2) + "\n")
    print(target)


if __name__ == "__main__":
    main()
