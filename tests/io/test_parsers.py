"""Whatever our own parsers are given, they return a valid result or a clear error."""

import io
import json
from contextlib import suppress

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ctcli.base.errors import InputError
from ctcli.base.textfile import decode, parse_json
from ctcli.imaging.noise import Noise
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Placement
from ctcli.io import sinograms, stream
from tests.support import small

ARRAY = np.arange(2 * 3 * 4, dtype=np.float32).reshape(2, 3, 4)
SCAN = ScanData(
    "s",
    small(views=3, detector_count=4),
    2,
    ARRAY.__getitem__,
    Noise(photons=1e5),
    Placement.centred(2, ((128, 128), (2, 2))),
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=2)
    ),
    max_leaves=5,
)
DESCRIBED = sinograms.describe(SCAN)
PLACES = [(key,) for key in DESCRIBED] + [
    (key, inner) for key, value in DESCRIBED.items() if isinstance(value, dict) for inner in value
]


def sent():
    file = io.BytesIO()
    stream.send(file, "sinograms", DESCRIBED, ARRAY.shape, SCAN)
    return file.getvalue()


def received(data):
    incoming = stream.receive(io.BytesIO(data), "sinograms")
    description = incoming.document and sinograms.parse_description(incoming.document)
    return description, [incoming.read(index) for index in range(incoming.shape[0])], incoming.shape


def test_a_stream_carries_all_of_a_scan():
    description, slices, _ = received(sent())
    assert (description.geometry, description.noise, description.placement) == (
        SCAN.geometry,
        SCAN.noise,
        SCAN.placement,
    )
    assert np.array_equal(slices, ARRAY)


@given(st.data())
def test_any_json(data):
    for *outer, key in PLACES:
        values = json.loads(json.dumps(DESCRIBED))
        (values[outer[0]] if outer else values)[key] = data.draw(JSON)
        with suppress(InputError):
            description = sinograms.parse_description(
                parse_json(decode(json.dumps(values).encode(), "s.json"), "s.json")
            )
            assert description.geometry.replace() == description.geometry
            json.dumps(description.model_dump(), allow_nan=False)


@given(
    st.lists(
        st.tuples(st.integers(0, len(sent())), st.integers(0, 3), st.binary(max_size=3)),
        min_size=10,
        max_size=10,
    )
)
def test_any_stream(edits):
    for at, cut, inserted in edits:
        with suppress(InputError):
            _, slices, shape = received(sent()[:at] + inserted + sent()[at + cut :])
            assert np.shape(slices) == shape


def test_a_stream_cut_anywhere_is_refused():
    whole, accepted = sent(), []
    for length in range(len(whole) + 1):
        with suppress(InputError):
            received(whole[:length])
            accepted.append(length)
    assert accepted == [len(whole)]
