"""Write the page of results. It keeps a journal, so it can be stopped and run again."""

import shlex
import sys
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks import peers
from benchmarks.astra_peer import Astra
from benchmarks.common import arguments, hardware, median_seconds, middle_slices
from ctcli import Geometry, Projector, simulation
from ctcli.base.rows import Row, to_markdown
from ctcli.cli.options import Quality
from ctcli.evaluation.experiment import Condition, Experiment
from ctcli.evaluation.journal import Journal
from ctcli.evaluation.metrics import Scoring
from ctcli.evaluation.tables import for_reading, summarise
from ctcli.imaging.noise import Noise
from ctcli.imaging.volume import Volume
from ctcli.io.volumes import open_volumes
from ctcli.models.methods import Method, load_methods
from ctcli.models.weights import shipped

CPU, VIEWS = torch.device("cpu"), (32, 64, 128)
CLINICAL = Geometry.load()
FLAT_FAN = Geometry.load(
    detector="flat",
    detector_count=800,
    detector_spacing=1.05,
    source_to_center=720,
    source_to_detector=1150,
)

PAPERS = """## The papers' own figures

These are not ctcli's results, and cannot be compared with them. They come from other data (the Mayo
Clinic's and the AAPM's), from networks up to 60 times larger that trained for days on a GPU for one
scanner and view count, and most do not say which range their PSNR uses.

| network | PSNR in its paper | setting |
|---|---|---|
| ADMM-SVNet | 40.84 / 44.52 / 46.09 dB | 32 / 64 / 128 views, 256 x 256 |
| ADMM-TransNet | 42.04 / 43.73 / 44.63 dB | 32 / 64 / 128 views, 256 x 256 |
| TransItNet | 45.85 dB | 128 views, 512 x 512 breast phantoms |
| MIST-net | 42.67 dB | 48 views over 236 degrees, 512 x 512 |
| DDPTransformer | 37.02 / 45.10 dB | 64 / 128 parallel views, 512 x 512 |"""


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
            "## Few views\n\nPSNR in dB / SSIM, with no noise. [Evaluating](evaluating.md) "
            "explains the two protocols."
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
            "On sinograms that ctcli did not make: ASTRA's strip model, in a flat fan that is no "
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
        rows, shared = for_reading(
            self.scores(self.methods, [condition], middle_slices(self.test), lesions=True)
        )
        kept = [
            {
                key: row[key]
                for key in ("model", "contrast back", "lesions kept", "false spots a slice")
            }
            for row in rows
        ]
        return (
            "## Lesions\n\nOn each patient's middle slice. [Trust](trust.md) explains the "
            f"test.\n\n{to_markdown(kept, shared + '.')}"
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
                "in ASTRA's forward plus back projections": f"{t / unit:.1f}",
            }
            for name, t in times.items()
        ]
        return (
            "## Time\n\nOne slice at 64 views, the median of five calls. "
            f"{hardware()}.\n\n{to_markdown(rows)}"
        )


PARTS = ("quality", "robustness", "dose", "lesions", "peers", "time")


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
    command = shlex.join("DATA" if Path(word) == given.data else word for word in sys.argv[1:])
    trained = ", ".join(
        f"`{name}` {entry['minutes']:.0f}"
        for name, entry in shipped.entries().items()
        if name in page.methods
    )
    opening = (
        "# Results\n\nThis page is written by\n\n```\npython -m benchmarks.results "
        f"{command}\n```\n\n"
        f"Scores are means over the {sum(map(len, page.test))} slices of {len(page.test)} "
        "patients in `ct/test` ([data](data.md)), which nothing was trained or tuned\n"
        f"on, at 512 x 512 in the `clinical` preset unless stated. They are taken on {Scoring()}.\n"
        f"Minutes of CPU training behind the weights: {trained}. Nothing was run on a GPU."
    )
    parts = [getattr(page, part)() for part in PARTS if part in given.parts.split(",")]
    given.page.write_text("\n\n".join([opening, *parts, PAPERS]) + "\n")
    print(given.page)


if __name__ == "__main__":
    main()
