from pathlib import Path

import numpy as np

from ctcli.base import resources


def test_every_kind_of_file_says_what_it_is(ctcli, scan):
    ctcli("reconstruct scan.npy out.tif --model fbp --units mu")
    ctcli("reconstruct scan.npy out/ --model fbp")
    np.savez("scan.npz", sinogram=np.load("scan.npy"), theta=np.arange(32) * 5.0)
    Path("partial.yaml").write_text("beam: parallel\ndetector_spacing: 0.5")
    stored = Path(__file__).parents[1] / "stored/v1"
    expected = {
        "scan.npy": {"kind": "scan", "views": 32, "beam": "fan", "slices": 3},
        "scan.json": {"kind": "sinogram description", "detector_count": 96},
        "scan.npz": {"kind": "scan", "last_angle": 155},
        "images.npy": {"kind": "array", "shape": "3 x 64 x 64", "minimum": -1000},
        "out.tif": {"kind": "images", "units": "mu", "pixel_size": 4},
        "out": {"kind": "images", "slices": 3, "image_size": 64},
        "cone": {"kind": "geometry", "detector_rows": 384},
        "partial.yaml": {"kind": "geometry", "detector_spacing": 0.5, "detector_count": None},
        resources.WEIGHTS / "mist.safetensors": {"kind": "weights", "model": "mist"},
        stored / "run/checkpoint.safetensors": {"kind": "checkpoint", "steps": 40},
        stored / "training.yaml": {"kind": "training configuration"},
    }
    rows = ctcli("info", *expected, "--json").json()
    for row, (path, values) in zip(rows, expected.items(), strict=True):
        assert {key: row.get(key) for key in ("path", *values)} == {"path": str(path)} | values
    assert "detector_spacing" in ctcli("info scan.npy small.yaml").out
    np.savez("two.npz", few=np.ones((4, 9)), many=np.ones((8, 9)))
    assert [row["dataset"] for row in ctcli("info two.npz --json").json()] == ["few", "many"]
    assert "no such file" in ctcli.refuses("info nothing.h5")
    assert "ctcli simulate" in ctcli.refuses("reconstruct out again.npy")
