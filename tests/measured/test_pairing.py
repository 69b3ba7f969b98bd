"""Images that are paired with the wrong sinograms, and what is said of right ones."""

from pathlib import Path

import numpy as np
import pytest

SCORE = "evaluate given.npy --geometry g.yaml --sinograms y.npy --model fbp --markdown"


def scanned(ctcli, seed, photons=1e5):
    """Two slices of a symmetric body, each with a small insert of its own."""
    random, (rows, columns) = np.random.default_rng(seed), np.indices((48, 48)) - 23.5
    images = np.stack([np.where(np.hypot(rows, columns / 1.2) < 16, 0.0, -1000.0)] * 2)
    for image, side in zip(images, (1, -1), strict=True):
        row, column = random.uniform(4, 8, 2)
        image[np.hypot(rows - side * row, columns - side * column) < 4] = 700
    np.save("images.npy", images)
    Path("g.yaml").write_text(
        "{beam: parallel, detector_count: 64, detector_spacing: 4, image_size: 48, pixel_size: 4}"
    )
    ctcli(f"simulate images.npy y.npy --geometry g.yaml --photons {photons}")
    return images


@pytest.mark.parametrize(
    ("axis", "words"), [(0, "reverse order"), (1, "upside down"), (2, "left to right")]
)
def test_mirrored_or_reversed_images_get_a_warning(ctcli, axis, words):
    np.save("given.npy", np.flip(scanned(ctcli, axis), axis))
    assert words in ctcli(SCORE).err


@pytest.mark.parametrize("seed", range(8))
def test_right_pairs_get_no_warning_and_are_not_called_noiseless(ctcli, seed):
    np.save("given.npy", scanned(ctcli, seed, photons=10 ** (4 + seed / 2)))
    result = ctcli(SCORE)
    assert not any(words in result.err for words in ("pairing", "image grid"))
    assert "photons: as measured" in result.out
