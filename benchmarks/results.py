"""Update the tables of simulated slices on the page of results.

It keeps a journal, so it can be stopped and run again. With --model, only those cells are replaced.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks import peers
from benchmarks.astra_peer import Astra
from benchmarks.common import arguments, calibration, hardware, median_seconds, middle_slices
from benchmarks.pages import updated
from ctcli import Geometry, Projector, simulation
from ctcli.base.rows import Row, to_markdown
from ctcli.cli.options import Quality
from ctcli.evaluation.experiment import Experiment
from ctcli.evaluation.journal import Journal
from ctcli.evaluation.tables import for_reading, summarise
from ctcli.evaluation.trial import Condition
from ctcli.imaging.beam import Beam
from ctcli.imaging.noise import Noise
from ctcli.imaging.volume import Volume
from ctcli.io.volumes import open_volumes
from ctcli.models.methods import Method, load_methods

CPU, VIEWS = torch.device("cpu"), (32, 64, 128)
CLINICAL = Geometry.load()
FLAT_FAN = Geometry.load(
    detector="flat",
    detector_count=800,
    detector_spacing=1.05,
    source_to_center=720,
    source_to_detector=1150,
)

# Each network in its paper's scanner: the preset, the views, the image's side, and the networks.
OWN_SETTINGS = [
    *(("admm", views, 256, ("admm-svnet", "admm-transnet")) for views in VIEWS),
    ("aapm", 128, 512, ("transitnet",)),
    ("mist", 48, 512, ("mist",)),
    *(("ddp", views, 512, ("ddptransformer",)) for views in (64, 128)),
]


@dataclass
class Page:
    data: Path
    methods: dict[str, Method]
    journal: Journal

    @cached_property
    def test(self) -> list[Volume]:
        return open_volumes(self.data / "ct/test")

    def scores(
        self,
        methods: dict[str, Method],
        conditions: list[Condition],
        volumes: list[Volume] | None = None,
        **settings: object,
    ) -> list[Row]:
        """A row for each condition and, within it, each method."""
        experiment = Experiment(volumes or self.test, methods, conditions, CPU, **settings)
        return summarise(experiment.run(self.journal))

    def by_model(
        self,
        methods: dict[str, Method],
        conditions: dict[str, Condition],
        volumes: list[Volume] | None = None,
    ) -> str:
        table = {name: {"model": name} for name in methods}
        rows = self.scores(methods, list(conditions.values()), volumes)
        for (heading, name), row in zip(product(conditions, methods), rows, strict=True):
            table[name][heading] = f"{row['psnr']:.2f} / {row['ssim']:.3f}"
        return to_markdown(list(table.values()))

    def some(self, *names: str) -> dict[str, Method]:
        return {name: self.methods[name] for name in names if name in self.methods}

    def quality(self) -> str:
        parts = [
            "## Few views\n\nPSNR in dB / SSIM, with no noise. [Simulation studies]"
            "(evaluating.md) explains the two protocols."
        ]
        for protocol in ("ideal", "realistic"):
            conditions = {
                f"{views} views": Condition(CLINICAL.replace(views=views), protocol=protocol)
                for views in VIEWS
            }
            parts += [f"Protocol `{protocol}`:", self.by_model(self.methods, conditions)]
        return "\n\n".join(parts)

    def robustness(self) -> str:
        scattered = np.random.default_rng(0).uniform(0, 360, 64)
        cases: dict[str, tuple[Condition, dict[str, object]]] = {
            "1e5 photons, the dose not told": (
                Condition(CLINICAL, Noise(photons=1e5)),
                {"estimate_noise": True},
            ),
            "heads (`formats/ge-head-tilt`)": (
                Condition(CLINICAL),
                {"volumes": open_volumes(self.data / "formats/ge-head-tilt")},
            ),
            "an arc of 120 degrees": (Condition(CLINICAL.replace(arc=120)), {}),
            "scattered angles": (Condition(CLINICAL.replace(angles=scattered)), {}),
            "a detector of 300 elements": (
                Condition(CLINICAL.replace(detector_count=300, detector_spacing=3.1545)),
                {},
            ),
            "1e4 photons, the dose not told": (
                Condition(CLINICAL, Noise(photons=1e4)),
                {"estimate_noise": True},
            ),
            "16 views": (Condition(CLINICAL.replace(views=16)), {}),
            "512 views, on each patient's middle slice": (
                Condition(CLINICAL.replace(views=512)),
                {"volumes": middle_slices(self.test)},
            ),
            **{
                f"256 x 256, {views} views": (
                    Condition(CLINICAL.replace(views=views)),
                    {"size": 256},
                )
                for views in VIEWS
            },
        }
        methods, rows = self.some("tv", "anyview"), []
        for name, (condition, settings) in cases.items():
            rows.append(
                {"scan": name.replace("`", "")}
                | {
                    r["model"]: f"{r['psnr']:.2f}"
                    for r in self.scores(methods, [condition], **settings)
                }
            )
        strips = {
            "32 views": Condition(
                FLAT_FAN.replace(views=32), protocol="strip", forward_model=peers.strip_model
            )
        }
        outside = {"ASTRA SART": peers.astra_sart()} | methods
        return (
            "## Other scans\n\nPSNR in dB under the `ideal` protocol, at 64 views unless "
            f"stated.\n\n{to_markdown(rows)}\n\n"
            "The next sinograms come from ASTRA's strip model, in a flat fan that is no "
            "preset. ASTRA's\n"
            "SART runs 20 sweeps with no negative values. PSNR in dB / "
            f"SSIM.\n\n{self.by_model(outside, strips)}"
        )

    def dose(self) -> str:
        doses = {f"{photons:.0e}": Noise(photons=photons) for photons in (1e5, 1e6, 1e7)}
        doses = {"5e+04, electronic variance 10": Noise(photons=5e4, electronic_noise=10)} | doses
        conditions = {name: Condition(CLINICAL, noise) for name, noise in doses.items()}
        table = self.by_model(self.methods, conditions, middle_slices(self.test))
        return (
            "## Dose\n\nPSNR in dB / SSIM by photons a ray, at 64 views under the `ideal` "
            f"protocol, on each patient's middle slice.\n\n{table}"
        )

    def lesions(self) -> str:
        condition = Condition(CLINICAL, protocol="realistic")
        rows = self.scores(self.methods, [condition], middle_slices(self.test), lesions=True)
        kept = [
            {
                "model": row["model"],
                "contrast recovered": row["contrast back"],
                **{key: row[key] for key in ("lesions kept", "false spots a slice")},
            }
            for row in for_reading(rows)[0]
        ]
        return (
            "## Lesions\n\nEach patient's middle slice is scanned from 64 views with no noise, "
            "under the `realistic` protocol. [Judging an image](trust.md#the-lesion-test) explains "
            f"the test.\n\n{to_markdown(kept)}\n\n"
            f"The slices hold {rows[0]['lesions']} lesions in all."
        )

    def metal(self) -> str:
        methods, slices = self.some("fbp", "tv", "anyview"), middle_slices(self.test)
        plain = Condition(CLINICAL, Noise(photons=1e6), "realistic", beam=Beam(kvp=120))
        implants = replace(plain, beam=Beam(kvp=120, metal=2))
        cases = {
            "no metal": (plain, "auto"),
            "two implants, --repair none": (implants, "none"),
            "two implants": (implants, "auto"),
        }
        table = {name: {"model": name} for name in methods}
        for heading, (condition, repair) in cases.items():
            for row in self.scores(methods, [condition], slices, repair=repair):
                table[row["model"]][heading] = f"{row['psnr']:.2f}"
        return (
            "## Metal\n\nPSNR in dB outside the metal, on each patient's middle slice. The scans "
            "have 64 views at 120 kVp with 1e6 photons a ray,\nunder the `realistic` protocol."
            f"\n\n{to_markdown(list(table.values()))}"
        )

    def uncertainty(self) -> str:
        methods, slices = self.some("fbp", "tv", "anyview"), middle_slices(self.test)
        doubted = {name: replace(m, with_uncertainty=True) for name, m in methods.items()}
        table = {name: {"model": name} for name in methods}
        for views in (24, 64, 128):
            condition = Condition(CLINICAL.replace(views=views), Noise(photons=1e6), "realistic")
            both = (self.scores(these, [condition], slices) for these in (methods, doubted))
            for plain, row in zip(*both, strict=True):
                table[row["model"]][f"{views} views"] = calibration(plain, row)
        return (
            "## Uncertainty\n\nOn each patient's middle slice, under the `realistic` protocol with "
            "1e6 photons a ray. Each cell gives the errors within two\ndeviations, the rank "
            "correlation with the local error, and the time as a multiple of that without the map."
            f"\n\n{to_markdown(list(table.values()))}"
        )

    def peers(self) -> str:
        methods = {"ASTRA SART": peers.astra_sart(), "svmbir": peers.svmbir()} | self.some(
            "fbp", "tv", "anyview"
        )
        table = self.by_model(methods, {"64 views": peers.SCAN}, peers.slices(self.test))
        return (
            "## Other programs\n\nPSNR in dB / SSIM in the `parallel` preset, under the "
            "`realistic` protocol, on each patient's middle slice\nwith the preset's pixel size. "
            "svmbir's prior was tuned on `ct/val`, by `python -m benchmarks.tune DATA/ct/val "
            f"svmbir`.\n\n{table}"
        )

    def papers(self) -> str:
        rows = []
        for preset, views, size, networks in OWN_SETTINGS:
            if not (methods := self.some(*networks, "tv", "anyview")):
                continue
            # The challenge's phantoms are round, and its scanner sees no corners.
            slices = [
                peers.in_a_circle(v) if preset == "aapm" else v for v in middle_slices(self.test)
            ]
            condition = Condition(Geometry.load(preset, views=views))
            found = self.scores(methods, [condition], slices, size=size)
            psnr = {row["model"]: f"{row['psnr']:.2f}" for row in found}
            for network in networks:
                named = {"scan": f"{network}, {views} views", "preset": preset, "size": size}
                rows.append(
                    named
                    | {
                        "its compact weights": psnr.get(network),
                        "tv": psnr.get("tv"),
                        "anyview": psnr.get("anyview"),
                    }
                )
        return (
            "## Each network in its paper's scanner\n\nPSNR in dB under the `ideal` protocol, "
            "on each patient's middle slice. For `aapm`, the slices are cut to the\nfield's "
            f"circle, as the challenge's phantoms are.\n\n{to_markdown(rows)}"
        )

    def time(self) -> str:
        """Never from the journal: times are only comparable within one run on an idle machine."""
        volume = self.test[0]
        A = Projector(simulation.geometry_for(volume, CLINICAL))
        image = simulation.attenuation_of(volume.read(0)[None], A.geometry, CPU)
        peer, methods = Astra(A.geometry.replace(detector="flat")), dict(self.methods)
        unit = median_seconds(lambda: peer.backproject(peer.project(image[0].numpy())), 5)
        for quality in (Quality.fast, Quality.best) if "anyview" in methods else ():
            methods[f"anyview --quality {quality}"] = load_methods("anyview", None, CPU, quality)[
                "anyview"
            ]
        times = {
            name: median_seconds(partial(method, A, A(image), Noise()), 5)
            for name, method in methods.items()
        }
        rows = [
            {
                "model": name,
                "seconds": f"{t:.2f}",
                "as a multiple of ASTRA's forward plus back projection": f"{t / unit:.1f}",
            }
            for name, t in times.items()
        ]
        return (
            "## Time\n\nOne slice at 64 views, the median of five calls. "
            f"{hardware()}.\n\n{to_markdown(rows)}"
        )


PARTS = (
    "quality",
    "robustness",
    "dose",
    "lesions",
    "metal",
    "uncertainty",
    "peers",
    "papers",
    "time",
)


def main() -> None:
    parser = arguments(__doc__, "the folder that holds ct/test and formats")
    parser.add_argument("--model", default="all")
    parser.add_argument("--parts", default=",".join(PARTS))
    parser.add_argument("--page", type=Path, default=Path("docs/results.md"))
    parser.add_argument("--journal", type=Path, default=Path("runs/results.jsonl"))
    given = parser.parse_args()
    page = Page(
        given.data, load_methods(given.model, None, CPU, None), Journal(given.journal, keep=True)
    )
    text = given.page.read_text()
    for part in (part for part in PARTS if part in given.parts.split(",")):
        text = updated(text, getattr(page, part)(), whole=given.model == "all")
        given.page.write_text(text)
    print(given.page)


if __name__ == "__main__":
    main()
