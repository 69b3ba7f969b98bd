import struct
from pathlib import Path

import numpy as np
import pytest

from ctcli.base.errors import InputError
from tests.io.sources.support import fuzz, opened

pytestmark = pytest.mark.usefixtures("ctcli")
FRAMES = np.arange(102 * 4 * 6, dtype="<u2").reshape(102, 4, 6)
END, NONE = 0xFFFFFFFE, 0xFFFFFFFF


def write_ole(path, streams):
    """A compound file with sectors of 4096 bytes, whose streams all lie in its short stream."""
    entries, short, links = {"": {"kind": 5}}, b"", []
    for name, data in streams.items():
        for at, parent in ((name.split("/")[0], ""), (name, name.split("/")[0])):
            if at not in entries:
                entries[at] = {"kind": 1, "right": entries[parent].get("child", NONE)}
                entries[parent]["child"] = len(entries) - 1
        entries[name] |= {"kind": 2, "start": len(links), "size": len(data)}
        links += [*range(len(links) + 1, len(links) - (-len(data) // 64)), END]
        short += data + bytes(-len(data) % 64)
    sizes = [-(-size // 4096) for size in (128 * len(entries), 4 * len(links), len(short))]
    starts = np.cumsum([1, *sizes]).tolist()
    entries[""] |= {"start": starts[2], "size": len(short)}
    directory = b""
    for name, entry in entries.items():
        label = (name.split("/")[-1] or "Root Entry").encode("utf-16-le")
        tree = NONE, entry.get("right", NONE), entry.get("child", NONE)
        place = entry.get("start", 0), entry.get("size", 0)
        directory += struct.pack(
            "<64sHBB3I36xIQ", label, len(label) + 2, entry["kind"], 1, *tree, *place
        )
    table = [0xFFFFFFFD] + [END if n in starts else n for n in range(2, starts[3] + 1)]
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H6x10I", 62, 4, 0xFFFE, 12, 6, sizes[0], 1, 1, 0, 4096, starts[1], sizes[1], END, 0, 0
    )
    table, links = (np.array(part, "<u4").tobytes() for part in (table, links))
    parts = header + b"\xff" * 432, table.ljust(4096, b"\xff"), directory, links, short
    Path(path).write_bytes(b"".join(part + bytes(-len(part) % 4096) for part in parts))


def txrm(views=102, **changes):
    whole = {
        "ImageWidth": 6,
        "ImageHeight": 4,
        "NoOfImages": views,
        "DataType": 5,
        "XrayGeometry": 1,
    }
    info = {key: np.int32(value) for key, value in whole.items()}
    info |= {"Angles": np.float32(np.arange(views) * 3 - 180), "PixelSize": np.float32(5)}
    info |= {"StoRADistance": np.float32([-20] * views), "DtoRADistance": np.float32([60] * views)}
    streams = {f"ImageInfo/{key}": value for key, value in info.items()}
    streams |= {f"ImageData{1 + (n > 99)}/Image{n + 1}": FRAMES[n] for n in range(views)}
    streams |= {key.replace("_", "/", 1).replace("_", "-"): v for key, v in changes.items()}
    write_ole("a.txrm", {name: value.tobytes() for name, value in streams.items()})
    return "a.txrm"


@pytest.mark.parametrize(
    "names", [["ReferenceData_Image"], ["MultiReferenceData_Image1", "MultiReferenceData_Image2"]]
)
def test_a_cone_beam_is_read_with_its_reference(names):
    found, frames, said = opened(txrm(**dict.fromkeys(names, np.full((4, 6), 9e3, "<f4"))))
    assert np.array_equal(frames, FRAMES)
    assert np.array_equal(list(found.flat), np.full((len(names), 4, 6), 9e3))
    assert (found.stated.pop("angles"), said) == (list(range(-180, 126, 3)), "")
    lengths = {"source_to_center": 20, "source_to_detector": 80, "detector_spacing": 0.02}
    assert found.stated == pytest.approx({"beam": "cone"} | lengths)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {
                "Alignment_X_Shifts": np.float32([0, 3, 0]),
                "ImageInfo_StoRADistance": np.float32([0, 0, 0]),
            },
            "up to 3 pixels",
        ),
        ({"ImageInfo_NoOfImages": np.int32(9), "ImageInfo_ImagesTaken": np.int32(3)}, "3 of its 9"),
        ({"ImageInfo_StoRADistance": np.float32([0, 0, 0])}, "placeholders"),
        ({"ReferenceData_Image": np.float32([1, 1])}, "another size"),
    ],
)
def test_what_is_not_used_is_said(changes, words):
    assert words in opened(txrm(3, **changes))[2]


def test_a_cone_beams_shifts_go_into_its_geometry():
    shifts = {
        "Alignment_X_Shifts": np.float32([0, 3, 0]),
        "Alignment_Y_Shifts": np.float32([1, 0, 0]),
    }
    assert opened(txrm(3, **shifts))[0].stated["shifts"] == [[0, -1], [-3, 0], [0, 0]]


def test_a_missing_image_is_refused():
    with pytest.raises(InputError, match="its 4 images"):
        opened(txrm(3, ImageInfo_NoOfImages=np.int32(4)))


def test_a_real_file_with_placeholders_is_a_parallel_beam(data):
    found, frames, said = opened(data / "formats/zeiss/chip.txrm")
    assert (frames.shape, np.median(frames[0])) == ((7, 256, 256), 63)
    assert found.stated["angles"] == pytest.approx(range(-45, 46, 15), abs=0.02)
    assert (found.stated["beam"], "placeholders" in said) == ("parallel", True)


def test_a_real_file_with_an_uneven_beam_is_solved_and_asks_for_its_flat_field(ctcli, data):
    said = ctcli("reconstruct", data / "formats/zeiss/chip.txrm", "x.npy --model fbp --bin 4").err
    assert "pass its --flat" in said
    assert np.load("x.npy").shape == (256, 64, 64)


@pytest.mark.parametrize("reach", [80, None])
def test_a_damaged_file_gets_a_message(reach):
    fuzz(txrm(20), reach=reach)
