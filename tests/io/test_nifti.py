import itertools
from pathlib import Path

import nibabel
import numpy as np
import pytest

from ctcli.io import images
from ctcli.io.volumes import open_volume
from tests.io import builders
from tests.support import tool


def copy_as_nifti(source, name):
    volume = open_volume(source)
    images.write(
        name, images.Layout(volume.shape, volume.pixel_size, volume.placement, "none", 0), volume
    )
    return nibabel.load(name)


@pytest.mark.parametrize(
    "orientation", [[1, 0, 0, 0, 1, 0], [-1, 0, 0, 0, -1, 0], [0, 1, 0, -1, 0, 0], None]
)
def test_every_voxel_lies_where_dcm2niix_puts_it(ctcli, orientation, request):
    source = request.getfixturevalue("data") / "series" if orientation is None else "scan"
    if orientation:
        builders.series("scan", [6, 0, 3], ImageOrientationPatient=orientation, PixelSpacing=[3, 4])
    tool("dcm2niix", "-z", "n", "-f", "theirs", "-o", ".", source)
    ours, theirs = (
        nibabel.as_closest_canonical(image)
        for image in (copy_as_nifti(source, "ours.nii.gz"), nibabel.load("theirs.nii"))
    )
    assert np.allclose(ours.affine, theirs.affine, atol=1e-3)
    assert np.array_equal(ours.get_fdata(), theirs.get_fdata())
    for name in ("ours.nii.gz", "theirs.nii") if orientation else ():
        assert ctcli("evaluate", source, name, "--json").json()[0]["rmse_hu"] == 0


def test_any_order_of_axes_and_a_scale_factor_read_as_the_dicom(ctcli):
    builders.series("scan", [0, 3, 6], PixelSpacing=[3, 4])
    source, image = open_volume("scan"), copy_as_nifti("scan", "a.nii")
    for order, signs in itertools.product(
        itertools.permutations(range(3)), [(1, 1, 1), (-1, 1, 1), (1, -1, -1)]
    ):
        turned = image.as_reoriented(np.stack([order, signs], axis=1))
        scaled = nibabel.Nifti1Image(((turned.get_fdata() + 1024) * 2).astype(">i2"), turned.affine)
        scaled.header.set_slope_inter(0.5, -1024)
        scaled.to_filename("b.nii.gz")
        volume = open_volume("b.nii.gz")
        assert np.array_equal(list(volume), list(source))
        assert volume.pixel_size == source.pixel_size
        assert np.allclose(volume.placement.positions, source.placement.positions)


def test_a_tilted_gantry_is_a_shear(ctcli):
    builders.series("scan", [0, 3, 6], ImageOrientationPatient=[1, 0, 0, 0, 0.96, -0.28])
    affine = copy_as_nifti("scan", "a.nii").affine
    assert np.allclose(
        affine @ [0, 23, 2, 1], [60, 40, 6, 1], atol=1e-4
    )  # the top slice's first pixel
    assert np.allclose(affine[:3, 1:3].T, [[0, 3.84, 1.12], [0, 0, 3]])


def test_uneven_spacing_is_said_in_nifti_and_kept_in_dicom(ctcli, data):
    head = data / "formats/ge-head-tilt"
    assert len(open_volume(head)) == 8
    ctcli("simulate", head, "s.npy --size 64 --views 8")
    assert "unevenly spaced" in ctcli("reconstruct s.npy a.nii --model fbp").err
    ctcli("reconstruct s.npy a.dcm --model fbp --size 512")
    assert np.allclose(
        open_volume("a.dcm").placement.positions, open_volume(head).placement.positions
    )


def test_metres_and_single_slices_are_read(ctcli):
    image = nibabel.Nifti2Image(np.zeros((5, 6), np.float32), np.diag([0.002, 0.003, 0.001, 1]))
    image.header.set_xyzt_units("meter")
    image.to_filename("a.nii")
    assert (open_volume("a.nii").shape, open_volume("a.nii").pixel_size) == ((1, 6, 5), (3, 2))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_truncated_file_is_refused(ctcli, name):
    nibabel.Nifti1Image(np.random.default_rng(0).random((20, 20, 4)), np.eye(4)).to_filename(name)
    Path(name).write_bytes(Path(name).read_bytes()[:-300])
    assert "truncated" in ctcli.refuses("simulate", name)
