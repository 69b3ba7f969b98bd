"""Join two runs of anyview that began at the same weights: one on slices, and one on volumes.

They train different tensors, so this gives what one run after the other would.
"""

import argparse
from pathlib import Path

from ctcli.models.anyview.network import AnyView
from ctcli.models.weights import files


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("slices", "volumes", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--volume-stages", type=int, required=True)
    given = parser.parse_args()
    slices, volumes = files.load(given.slices), files.load(given.volumes)
    config = volumes.network.config.model_copy(update={"volume_stages": given.volume_stages})
    network = AnyView(config)
    network.load_state_dict(volumes.network.state_dict() | slices.network.state_dict())
    runs = slices.header.runs
    runs += tuple(run for run in volumes.header.runs if run not in runs)
    changes = {"network": config.model_dump(mode="json"), "runs": runs}
    files.save(given.out, slices.header.model_copy(update=changes), network)


if __name__ == "__main__":
    main()
