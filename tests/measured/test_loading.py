from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from scipy import ndimage

from ctcli import load_scan
from ctcli.measured.calibration.center import find_center
from ctcli.measured.repairs.rings import remove_rings
from tests.cone import YAML, chords, cone
from tests.support import ELLIPSES, analytic, distance, small

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")
FBP = "out.npy --model fbp --force"


@pytest.fixture
def sinograms(scan):
    return np.load("scan.npy")


def loaded(name, geometry="small.yaml", **how):
    return load_scan(name, geometry, **how).line_integrals


def test_a_bare_array_of_the_default_width_is_read_as_the_default_preset(ctcli):
    np.save(
        "bare.npy", analytic(ELLIPSES, small(views=24, detector_count=736, detector_spacing=1.2858))
    )
    assert "read as the preset clinical" in ctcli("reconstruct bare.npy", FBP).err
    assert np.load("out.npy").shape == (1, 512, 512)


def test_detectors_first_is_recognised_where_the_shape_settles_it(ctcli, sinograms):
    np.save("turned.npy", sinograms.transpose(0, 2, 1))
    assert np.array_equal(loaded("turned.npy"), sinograms)
    assert "transposed" in ctcli("reconstruct turned.npy", FBP, "--geometry small.yaml").err
    np.save("odd.npy", sinograms[0].T[:, :30])
    assert "(detectors, views)" in ctcli.refuses(
        "reconstruct odd.npy other.npy --geometry small.yaml"
    )


@pytest.mark.parametrize("open_beam", [1.0, 40_000])
def test_raw_counts_are_recognised(ctcli, sinograms, open_beam):
    np.save("counts.npy", open_beam * np.exp(-sinograms))
    message = ctcli.refuses("reconstruct counts.npy out.npy --geometry small.yaml")
    assert all(flag in message for flag in ("--counts", "--flat", "--dark"))
    assert np.allclose(loaded("counts.npy", counts=True), sinograms, atol=1e-4)


def test_radians_get_a_warning(ctcli, scan):
    Path("radians.yaml").write_text(
        Path("small.yaml").read_text() + f"angles: {np.linspace(0, 6.2, 32).tolist()}"
    )
    assert "radians" in ctcli("simulate images.npy s.npy --geometry radians.yaml").err
    assert "radians" in ctcli("reconstruct scan.npy", FBP, "--geometry radians.yaml").err


def test_an_object_wider_than_the_detector_gets_both_widths(ctcli, scan):
    narrow = "--geometry parallel --detector-count 40 --detector-spacing 4 --pixel-size 4"
    for result in (ctcli("simulate images.npy s.npy", narrow), ctcli("reconstruct s.npy", FBP)):
        width = float(result.err.split("about ")[1].split()[0])
        assert width == pytest.approx(0.92 * 256, rel=0.25)
        assert "detector sees 160 mm" in result.err


def test_every_container_gives_the_same_scan_and_its_angles(ctcli, sinograms):
    angles = np.arange(32) * 11.25 + 3
    np.savez_compressed("a.npz", Sino=sinograms, theta=np.radians(angles))
    scipy.io.savemat("a.mat", {"R": sinograms, "theta": angles}, do_compression=True)
    with h5py.File("b.mat", "w", userblock_size=512) as file:
        file["R"], file["angles"] = sinograms.T, angles[:, None]
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = (
            sinograms.transpose(1, 0, 2),
            np.radians(angles),
        )
        file["exchange/theta"].attrs["units"] = np.bytes_("rad")
    with h5py.File("b.h5", "w") as file:
        file["scan/sinogram"], file["scan/angles"] = sinograms, angles
    for name in ("a.npz", "a.mat", "b.mat", "a.h5", "b.h5"):
        assert np.array_equal(loaded(name), sinograms)
        assert np.allclose(load_scan(name, "small.yaml").geometry.view_angles(), angles)
        Path(name).write_bytes(Path(name).read_bytes()[:-700])
        assert name in ctcli.refuses("reconstruct", name, "out.npy --geometry small.yaml")


def test_tiff_stacks_and_folders_of_projections(ctcli, sinograms):
    tifffile.imwrite("pages.tif", sinograms, photometric="minisblack", byteorder=">")
    tifffile.imwrite("planes.tif", sinograms, photometric="rgb", planarconfig="separate")
    tifffile.imwrite("imagej.TIFF", sinograms, imagej=True, truncate=True)
    pages = [Image.fromarray(plane) for plane in sinograms]
    pages[0].save("lzw.tif", compression="tiff_lzw", save_all=True, append_images=pages[1:])
    Path("projections").mkdir()
    for view in range(32):
        tifffile.imwrite(f"projections/p{view}.tif", sinograms[:, view])
    for name in ("pages.tif", "planes.tif", "imagej.TIFF", "lzw.tif", "projections"):
        assert np.array_equal(loaded(name), sinograms), name


def test_flat_and_dark_are_safe_on_zero_counts_and_dead_elements(ctcli, sinograms):
    random = np.random.default_rng(0)
    flat, dark = random.uniform(3e4, 5e4, (3, 96)), random.uniform(90, 110, (3, 96))
    flat[:, 40] = dark[:, 40]
    counts = (dark[:, None] + (flat - dark)[:, None] * np.exp(-sinograms)).round().astype(np.uint16)
    counts[:, :, 55], counts[0, 5, 48] = 0, 0
    for name, array in (
        ("counts", counts),
        ("flat", np.stack([flat - 9, flat + 9])),
        ("dark", dark),
    ):
        tifffile.imwrite(f"{name}.tif", array, photometric="minisblack")
    error = np.abs(
        loaded("counts.tif", counts=True, flat=Path("flat.tif"), dark=Path("dark.tif")) - sinograms
    )
    assert np.delete(error, [40, 48, 55], axis=2).max() < 0.005
    assert error[..., [40, 55]].max() < 0.3
    assert error.max() < 1.5
    assert "no brighter" in ctcli.refuses(
        "reconstruct counts.tif out.npy --geometry small.yaml --flat dark.tif --dark dark.tif"
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"beam": "parallel", "views": 180},
        {"beam": "parallel", "views": 24},
        {"beam": "parallel", "arc": 360, "views": 45},
        {"views": 48},
        {"detector": "flat", "views": 181},
        {"arc": 230, "views": 120},
        {"beam": "parallel", "angles": np.linspace(0, 180, 121)},
    ],
)
@pytest.mark.parametrize("offset", [0, 7.3, -21.6])
def test_the_centre_is_found_on_half_and_full_turns(changes, offset):
    true = small(**changes, detector_offset=offset)
    sinogram = analytic(ELLIPSES, true).numpy() + np.random.default_rng(0).normal(
        0, 0.01, true.sinogram_shape
    )
    assert find_center(sinogram, small(**changes), "s") == pytest.approx(true.center, abs=0.25)


def test_rings_are_removed_and_a_clean_scan_is_left_alone():
    clean = analytic(ELLIPSES, small(views=90, detector_count=400, detector_spacing=1.6)).numpy()
    stripes = np.random.default_rng(0).normal(0, 0.03, 400).astype(np.float32)
    assert distance(remove_rings(clean + stripes), clean) < 0.45 * distance(clean + stripes, clean)
    assert distance(remove_rings(clean), clean) < 0.003


def test_the_tooth_from_a_quarter_of_its_views(ctcli, data):
    tooth = data / "measured/tooth.h5"
    center = float(
        ctcli("reconstruct", tooth, "all.npy --units mu --model fbp --center auto --slices 0:1")
        .err.split("index ")[1]
        .split()[0][:-1]
    )
    for model in ("fbp", "anyview"):
        flags = f"--units mu --center auto --take-views 45 --model {model} --slices 0:1"
        said = ctcli("reconstruct", tooth, f"{model}.npy", flags).err
        assert "tooth.h5: good." in said
    assert distance(np.load("anyview.npy"), np.load("all.npy")) < 0.5 * distance(
        np.load("fbp.npy"), np.load("all.npy")
    )

    def blur(trial):
        """A wrong centre draws arcs, half of them negative."""
        ctcli(
            "reconstruct",
            tooth,
            FBP,
            f"--units mu --filter hann --center {trial} --no-repair --slices 0:1",
        )
        return -np.load("out.npy").clip(max=0).sum()

    assert min(np.arange(294, 298, 0.5), key=blur) == pytest.approx(center, abs=0.5)


def test_the_helsinki_disc_has_holes_with_no_geometry_typed(ctcli, data):
    ctcli("reconstruct", data / "measured/htc2022_ta_60deg.mat", "disc.npy --units mu")
    (image,) = np.load("disc.npy")
    radius = np.hypot(*np.indices(image.shape) - 255.5) * 0.1483  # mm; the disc is 70 across
    solid = ndimage.gaussian_filter(image, 2) > 0.6 * np.median(image[radius < 30])
    assert solid[radius < 33].mean() > 0.7
    assert solid[radius > 42].mean() < 0.05
    assert ndimage.label(~solid & (radius < 30))[1] >= 4


def test_pixels_far_wider_than_the_elements_are_no_wrong_geometry(ctcli):
    ctcli("simulate phantom s.npy --size 256 --views 48")
    assert "s.npy: good." in ctcli("reconstruct s.npy a.npy --size 32 --model fbp").err


def test_two_arrays_are_told_apart_by_name_or_by_views(ctcli):
    scans = {n: analytic(ELLIPSES, small(beam="parallel", views=n)).numpy() for n in (20, 200)}
    scipy.io.savemat("two.mat", {f"sinogram{n}": scan.T for n, scan in scans.items()})
    assert "--dataset" in ctcli.refuses("reconstruct two.mat", FBP)
    for views, how in ((20, {"dataset": "sinogram20"}), (200, {})):
        flags = {"detector_spacing": 2.0} | ({} if how else {"views": views})
        assert np.array_equal(loaded("two.mat", None, **flags, **how)[0], scans[views])


def test_pages_of_the_flat_fields_shape_are_projections(ctcli, sinograms):
    Path("scan/projections").mkdir(parents=True)
    tifffile.imwrite("scan/flat.tif", np.full((3, 96), 1000, np.float32), photometric="minisblack")
    for view in range(32):
        page = 1000 * np.exp(-sinograms[:, view])
        tifffile.imwrite(f"scan/projections/p{view}.tif", page, photometric="minisblack")
    assert np.allclose(loaded("scan", None, detector_spacing=1), sinograms, atol=1e-4)


@pytest.mark.parametrize("by_view", [False, True])
def test_a_long_rods_rows_and_views_are_told_apart(ctcli, by_view):
    Path("cone.yaml").write_text(YAML.replace("views: 24", "").replace("detector_rows: 52", ""))
    y = chords([(0.02, (10, 10, 900), (25, 0, 0))], cone()).numpy()
    np.save("rod.npy", y.transpose(1, 0, 2) if by_view else y)
    assert np.array_equal(loaded("rod.npy", "cone.yaml"), y)
