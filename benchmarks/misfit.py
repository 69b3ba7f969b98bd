"""The verdict in right and wrong geometries, on simulated and on measured scans."""

import warnings
from collections import Counter
from dataclasses import replace

import torch

from benchmarks.common import arguments, show
from benchmarks.measured import SCANS, load
from ctcli import Geometry, Projector, simulation
from ctcli.imaging.noise import Noise
from ctcli.imaging.scan import ScanData
from ctcli.io.volumes import open_volumes
from ctcli.measured.preparation import prepare
from ctcli.measured.verdict.causes import judge_scan
from ctcli.measured.verdict.grades import Verdict


def mistakes(right: Geometry) -> dict[str, Geometry]:
    angles = right.view_angles()

    def moved(elements: float) -> Geometry:
        return right.replace(detector_offset=right.detector_offset + elements)

    def turned(factor: float) -> Geometry:
        return right.replace(angles=angles[0] + factor * (angles - angles[0]))

    wrong = {
        "none": right,
        "centre off by 1 element": moved(1),
        "centre off by 3 elements": moved(3),
        "centre off by 10 elements": moved(10),
        "arc 3% short": turned(35 / 36),
        "arc halved": turned(0.5),
    }
    if right.beam == "fan":
        wrong["direction reversed"] = turned(-1)
        wrong["fan taken as parallel"] = right.replace(
            beam="parallel", detector_spacing=right.ray_spacing
        )
        wrong["image too small for the object"] = right.replace(image_size=320)
    return wrong


def judged(scans: list[ScanData], only: tuple[str, ...] = ()) -> dict[str, str]:
    grades: dict[str, Counter[str]] = {}
    for scan in scans:
        for name, geometry in mistakes(scan.geometry).items():
            if only and name not in only:
                continue
            stated = replace(scan, geometry=geometry, simulated=False, grid_chosen=False)
            prepared = prepare(stated, True, True)
            faults = judge_scan(prepared).faults
            grade = Verdict([fault for fault in faults if fault.cause == "geometry"]).grade
            grades.setdefault(name, Counter())[grade] += 1
    return {
        name: ", ".join(f"{n} {grade}" if len(scans) > 1 else grade for grade, n in count.items())
        for name, count in grades.items()
    }


def main() -> None:
    data = arguments(__doc__, "the data folder").parse_args().data
    warnings.simplefilter("ignore")
    columns = {}
    for title, views, noise in (
        ("32 views", 32, Noise()),
        ("64 views, 1e4 photons", 64, Noise(photons=1e4)),
    ):
        scans = []
        for volume in open_volumes(data / "ct/val")[:4]:
            geometry = simulation.geometry_for(volume, Geometry.load(views=views))
            cpu = torch.device("cpu")
            project = simulation.forward_model(Projector(geometry), "realistic")
            scan = simulation.simulate(volume, geometry, project, noise, 0, cpu)
            scans.append(replace(scan, noise=None))
        columns[title] = judged(scans)
    columns |= {name: judged([load(data, name)]) for name in SCANS}
    names = next(iter(columns.values()))
    show(
        [{"mistake": name} | {title: c.get(name) for title, c in columns.items()} for name in names]
    )


if __name__ == "__main__":
    main()
