"""The orbit, the detector and the grid as values, and the operator's summary of them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctcli import Geometry, InputError, Projector
from ctcli.geometry import Axis, Detector, Grid, Orbit
from tests.cone import BODIES, chords, cone, solid
from tests.support import distance, small


def positions(axis):
    return (np.arange(axis.count) - axis.center) * axis.spacing


@given(st.integers(1, 40), st.floats(0.01, 9), st.floats(-30, 30), st.integers(1, 5), st.data())
def test_binned_and_cropped_cells_stay_in_their_places(count, spacing, offset, factor, data):
    axis, factor = Axis(count, spacing, offset), min(factor, count)
    means = positions(axis)[: count // factor * factor].reshape(-1, factor).mean(axis=1)
    assert np.allclose(positions(axis.binned(factor)), means)
    start = data.draw(st.integers(0, count - 1))
    assert np.allclose(positions(axis.cropped(range(start, count))), positions(axis)[start:])
    assert np.allclose(positions(axis.cropped(range(-2, count + 1)))[2:-1], positions(axis))


def test_a_cones_vectors_give_the_rays_that_the_projector_takes():
    g = cone(detector_offset=2.5, row_offset=-3, detector_tilt=4, row_spacing=5, start_angle=10)
    source, middle, u, v = g.view_vectors().reshape(-1, 4, 1, 3).transpose(1, 0, 2, 3)
    columns = (np.arange(g.detector_count) - (g.detector_count - 1) / 2)[:, None]
    rows = (np.arange(g.detector_rows) - (g.detector_rows - 1) / 2)[:, None, None, None]
    ray = middle + columns * u + rows * v - source
    ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
    center, radius = np.array([10.0, -8, 6]), 25
    missing = np.linalg.norm(np.cross(center - source, ray), axis=-1)
    through = 0.04 * np.sqrt((radius**2 - missing**2).clip(min=0))
    ball = [(0.02, (radius,) * 3, tuple(center))]
    assert distance(through, chords(ball, g)) < 1e-5
    assert distance(Projector(g)(solid(ball, g)), through) < 0.04


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_vectors_are_astras(beam):
    astra = pytest.importorskip("astra")
    g = small(beam=beam, detector="flat", views=7, start_angle=5)
    shape = g.detector_spacing, g.detector_spacing, 1, g.detector_count, np.radians(g.view_angles())
    distances = g.source_to_center, g.source_to_detector - g.source_to_center
    theirs = ("cone", *shape, *distances) if beam == "fan" else ("parallel3d", *shape)
    expected = astra.geom_2vec(astra.create_proj_geom(*theirs))["Vectors"]
    ours = g.view_vectors()
    if beam == "parallel":  # a line has no direction, and ASTRA's points back to the source
        ours[:, :3] *= -1
    assert np.allclose(ours, expected)


def test_a_geometry_is_its_three_parts():
    g = cone(detector_offset=1, detector_tilt=2, slice_offset=3)
    rebuilt = small().with_parts(g.orbit, g.detector_array, g.grid)
    assert rebuilt == g.replace(angles=g.view_angles())
    assert Geometry(**rebuilt.to_dict()) == rebuilt
    assert np.array_equal(g.with_views([5, 2]).view_vectors(), g.view_vectors()[[5, 2]])
    part = g.cropped(rows=range(10, 30), columns=range(4, 60))
    whole = Projector(g)(solid(BODIES, g))
    assert distance(Projector(part)(solid(BODIES, g)), whole[10:30, :, 4:60]) < 0.005


@pytest.mark.parametrize(
    "change",
    [
        lambda g: g.with_views([]),
        lambda g: g.refined(0),
        lambda g: g.with_center(float("nan")),
        lambda g: g.with_parts(g.orbit.at([0, float("inf")])),
        lambda g: g.with_parts(Orbit((0.0,), 250, 100)),
        lambda g: g.with_parts(Detector(g.detector_array.columns)),
        lambda g: g.with_parts(Orbit((0.0,)), replace(g.detector_array, curved=True)),
        lambda g: g.with_parts(Grid(Axis(500, 1), Axis(500, 1), g.grid.slices)),
        lambda g: g.with_parts(g.grid.cropped(rows=range(3))),
        lambda g: g.with_views([0, 1]).replace(start_angle=999_999),
    ],
)
def test_a_changed_copy_is_checked(change):
    with pytest.raises(InputError):
        change(cone())


def test_none_takes_out_a_list_of_angles_and_changes_nothing_else():
    listed, even = small(angles=[0, 10, 50, 200]), small(views=5, arc=200)
    assert listed.replace(angles=None) == small(views=4)
    assert listed.replace(angles=None, views=5, arc=200) == even == even.replace(angles=None)
    assert listed.replace(views=None, arc=None, pixel_size=None) == listed


def test_the_operator_knows_its_directions_and_its_missing_wedges():
    def summary(**keys):
        sampling = Projector(small(**keys)).sampling
        return sampling.directions, sampling.missing_wedges, round(sampling.arc)

    assert summary(views=32) == (16, 0, 360)
    assert summary(views=33) == (33, 0, 360)
    assert summary(beam="parallel", views=60, arc=120) == (60, 1, 120)
    assert summary(beam="parallel", angles=[*range(40), *range(90, 130)]) == (80, 2, 80)
    A, x = (
        Projector(small(views=9)),
        torch.rand(128, 128, generator=torch.Generator().manual_seed(0)),
    )
    assert distance(A.subset([7, 1])(x), A(x)[[7, 1]]) < 1e-5
