"""Made-up DICOM-CT-PD files, from the format's own formulas in its own axes."""

from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid

from tests.orbits import through

WATER = 0.0192
# In the format's axes. Water holds three spheres that no mirror or turn maps onto each other.
SPHERES = [(0.5, (40, 20, 60)), (-0.4, (-30, 45, 48)), (0.8, (10, -50, 72))]
BODIES = [
    (WATER, (100, 100, 4000), (0, 0, 0)),
    *((share * WATER, (12, 12, 12), centre) for share, centre in SPHERES),
]
SPOTS = [(3.3613e-4, 0, 0), (3.3308e-4, -0.66, 5.45)]  # Δφ, Δz and Δρ
ROWS, COLUMNS, SPACING, ROW_SPACING, RADIUS, DISTANCE = 12, 96, 4.5, 4.0, 595.0, 1085.6
CENTRE = 49.75, 6.25


def rays(angle, height, spot, flat=False):
    """One view's source, and its elements as (columns, rows, 3)."""
    centre = np.array([-RADIUS * np.sin(angle), RADIUS * np.cos(angle), height])
    turned, radius = angle + spot[0], RADIUS + spot[2]
    source = np.array([-radius * np.sin(turned), radius * np.cos(turned), height + spot[1]])
    fan = (np.arange(1, COLUMNS + 1)[:, None] - CENTRE[0]) * SPACING / DISTANCE
    reach, fan = (DISTANCE * np.hypot(1, fan), np.arctan(fan)) if flat else (DISTANCE, fan)
    up = (CENTRE[1] - np.arange(1, ROWS + 1)) * ROW_SPACING
    offsets = reach * np.sin(angle + fan), -reach * np.cos(angle + fan), up
    return source, centre + np.stack(np.broadcast_arrays(*offsets), axis=-1)


def write(
    folder,
    generation=2020,
    maker="SIEMENS",
    turn=96,
    turns=4,
    feed=20.0,
    spots=SPOTS,
    explicit=False,
    flat=False,
    change=lambda dataset, view: None,
):
    Path(folder).mkdir(parents=True, exist_ok=True)
    series, count = uid.generate_uid(), round(turn * turns)
    names = np.random.default_rng(0).permutation(count)
    for view in range(count):
        angle, height = 4.68 - 2 * np.pi * view / turn, 60 + feed * (view - count / 2) / turn
        spot = spots[view % len(spots)]
        source, elements = rays(angle, height, spot, flat)
        values = through(BODIES, elements, elements - source).numpy()
        dataset = pydicom.Dataset()
        dataset.SOPClassUID = uid.CTImageStorage if generation == 2016 else uid.RawDataStorage
        dataset.SOPInstanceUID, dataset.SeriesInstanceUID = uid.generate_uid(), series
        dataset.Modality, dataset.Manufacturer, dataset.InstanceNumber = "CT", maker, view + 1
        slope, intercept = (values.max() + 0.3) / 60000, -0.2 - view % 3 / 100
        dataset.RescaleSlope, dataset.RescaleIntercept = f"{slope:.8g}", f"{intercept:.8g}"
        stored = np.round((values - intercept) / slope).astype("<u2")
        dataset.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
        shifts = (spot[1], spot[0]) if generation == 2016 else spot[:2]
        column = COLUMNS - CENTRE[0] if maker.startswith("GE") else CENTRE[0]
        tags = {
            "US": {0x70291010: ROWS, 0x70291011: COLUMNS, 0x70331013: turn, 0x70331063: 1},
            "CS": {0x7029100B: "FLAT" if flat else "CYLINDRICAL", 0x70391009: "YES"},
            "DS": {0x00180061 if generation == 2016 else 0x70411001: str(WATER)},
            "LO": {group << 16 | 0x10: "CT IMG ACQUISITION" for group in range(0x7029, 0x7042, 2)},
            "FL": {
                0x70291002: SPACING,
                0x70291006: ROW_SPACING,
                0x70311001: angle % (2 * np.pi),
                0x70311002: height,
                0x70311003: RADIUS,
                0x70311031: DISTANCE,
                0x70311033: [column, CENTRE[1]],
                0x7033100B: float(shifts[0]),
                0x7033100C: float(shifts[1]),
                0x7033100D: float(spot[2]),
                0x70331065: np.linspace(1e6, 2e6, COLUMNS).tolist(),
            },
        }
        for kind, listed in tags.items():
            for tag, value in listed.items():
                dataset.add_new(tag, kind, value)
        change(dataset, view)
        syntax = uid.ExplicitVRLittleEndian if explicit else uid.ImplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
        dataset.save_as(Path(folder, f"{names[view]}.dcm"), enforce_file_format=True)
    Path(folder, "notes.txt").write_text("The 2016 folders hold a text file too.")
    return str(folder)
