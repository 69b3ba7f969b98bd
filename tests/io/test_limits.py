"""Headers that claim too much are refused before anything is allocated."""

import gzip
import json
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile

from tests.io import builders

CAPPED = """
import json, resource, sys
import ctcli.io.dicom.series, ctcli.io.matlab, ctcli.io.hdf5,\\
    ctcli.io.nifti, ctcli.io.npz, ctcli.io.tiff
from ctcli import Geometry
from ctcli.base.errors import InputError
from ctcli.io.scans import open_measurement
from ctcli.io.volumes import open_volume

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 200 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (90, 90))
messages = {}
for name in sys.argv[1:]:
    try:
        {"g": Geometry.load, "v": open_volume, "s": open_measurement}[name[0]](name)
    except InputError as error:
        messages[name] = str(error)
print(json.dumps(messages))
"""


def npy_header(path, shape):
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": shape}
        )
        file.write(bytes(64))


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_under_a_cap_on_memory_and_time(ctcli):
    npy_header("v.npy", (9000, 8000, 8000))
    Path("v-header.npy").write_bytes(b"\x93NUMPY\x02\x00\xff\xff\xff\xff")
    with zipfile.ZipFile("s.npz", "w") as archive:
        archive.write("v.npy", "sinogram.npy")
    header = nibabel.Nifti1Header()
    header.set_data_shape((8000, 8000, 9000))
    Path("v.nii").write_bytes(header.binaryblock + bytes(100))
    Path("v.nii.gz").write_bytes(gzip.compress(Path("v.nii").read_bytes()))
    tifffile.imwrite("s.tif", np.zeros((8, 8), np.float64), metadata=None)
    with tifffile.TiffFile("s.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(5700)
    for name, changes in (
        ("v.dcm", {"Rows": 8000, "Columns": 8000, "NumberOfFrames": 9000}),
        ("v-wide.dcm", {"Rows": 60000}),
    ):
        dataset = builders.ct_slice(0, builders.marked(0))
        dataset.update(changes)
        builders.save(name, dataset)
    with h5py.File("s.h5", "w") as file:
        file.create_dataset("exchange/data", (90000, 9000, 30000), "f4", chunks=(1, 1, 30000))
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(64))
    Path("s.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + 2 * (struct.pack("<II", 15, len(packed)) + packed)
    )
    laughs = ["a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]"] + [
        f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 12)
    ]
    Path("g-aliases.yaml").write_text("\n".join(laughs))
    Path("g-deep.yaml").write_text("angles: " + "[" * 100_000)
    Path("g-large.yaml").write_text(
        "beam: parallel\ndetector_spacing: 1\ndetector_count: 30000\nviews: 90000"
    )
    np.save("s-deep.npy", np.zeros((2, 2)))
    Path("s-deep.json").write_text("[" * 100_000)
    Path("v-folders", *"d" * 20).mkdir(parents=True)

    expected = dict.fromkeys(
        ["v.npy", "s.npz", "v.nii", "v.nii.gz", "s.tif", "v.dcm"], "header claims"
    )
    expected |= dict.fromkeys(
        [
            "v-wide.dcm",
            "s.h5",
            "s.mat",
            "g-aliases.yaml",
            "g-deep.yaml",
            "g-large.yaml",
            "v-folders",
        ],
        "past the limit",
    )
    expected |= {"v-header.npy": "header", "s-deep.npy": "nested too deeply"}
    messages = json.loads(
        subprocess.run(
            [sys.executable, "-c", CAPPED, *expected], stdout=subprocess.PIPE, check=True
        ).stdout
    )
    assert {
        name: messages.get(name)
        for name, words in expected.items()
        if words not in messages.get(name, "")
    } == {}
