"""The steps from a file to a scan of line integrals in a known geometry, in order."""

from collections.abc import Callable
from dataclasses import replace

from ctcli.base import progress
from ctcli.base.errors import InputError, warn
from ctcli.flags.frames import RawFrames
from ctcli.flags.reading import Reading
from ctcli.geometry import Geometry
from ctcli.imaging import plausibility
from ctcli.imaging.noise import told_noise
from ctcli.imaging.scan import ScanData, grid
from ctcli.io.digests import RowDigest
from ctcli.io.measurement import Choice, Measurement, Stack
from ctcli.io.scans import open_measurement, open_stack
from ctcli.io.sinograms import Description
from ctcli.measured import fitting, sampling
from ctcli.measured.calibration import alignment
from ctcli.measured.frames import conversion, counts
from ctcli.measured.repairs import truncation
from ctcli.measured.repairs.rings import remove_rings

_NEIGHBOURS = 3  # rows beside those that are wanted, from which a dead one is filled


def read_scan(source: str | Measurement, how: Reading) -> ScanData:
    """A file's scan as line integrals in a known geometry, with all of its views and elements."""
    flags, noise = how.overrides, told_noise(how.photons, how.electronic_noise)
    views = how.views or fitting.stated_views(how.geometry)
    choice = Choice(
        how.dataset,
        views,
        tuple(filter(None, (how.flat, how.dark))),
        RawFrames.of(how.raw) if how.raw else None,
    )
    measurement = source
    if not isinstance(measurement, Measurement):
        measurement = open_measurement(measurement, how.geometry is not None, choice)
    if measurement.projections:
        sinograms = measurement.data.transposed()
        measurement = replace(measurement, data=sinograms, ordered=True, by_projection=True)
    if how.counts is None and not (how.flat or how.dark):
        how = how.changed(counts=measurement.counts)
    keys = fitting.known_keys(measurement, how.geometry, flags)
    data, by_projection = fitting.laid_out(measurement, keys, flags, how.projections)
    by_projection |= measurement.by_projection

    def fitted(**found: float) -> Geometry:
        return fitting.geometry_of(measurement.name, data, keys, flags | found, how.bin)

    scan = ScanData(measurement.name, fitted(), data.shape[0], data.read, expect=data.expect)
    chosen = fitting.is_grid_chosen(how.geometry, flags)
    scan = replace(scan, streamed=measurement.streamed, grid_chosen=chosen)
    cone = scan.is_volume
    if cone and scan.streamed:  # a volume needs its rows more than once
        data = data.spooled()
        scan = replace(scan, source=data.read, streamed=False)
    if measurement.description is None:
        fitting.say_assumptions(
            scan.name, keys, flags, scan.geometry, how.center is not None or measurement.unsure
        )
    else:
        scan = _described(scan, measurement.description)
    scan = replace(scan, noise=noise or scan.noise)
    if message := plausibility.radians(scan.geometry):
        warn(f"{scan.name}: {message}")
    wanted = _wanted(how.slices, scan)
    if message := plausibility.maybe_cone(scan.geometry, scan.slices * (not scan.simulated)):
        warn(f"{scan.name}: {message}")
    rows = range(scan.slices) if cone else wanted
    digest = RowDigest(scan.source, rows)
    scan = replace(scan, source=digest.read, digest=digest.hexdigest)
    scan = _line_integrals(scan, measurement, data, by_projection, how, rows)
    if how.slices and not cone:
        scan = sampling.with_slices(scan, wanted)
    if how.remove_rings:
        striped = scan
        scan = replace(scan, source=lambda index: remove_rings(striped.read(index)))
    # Programs disagree on the sign of an angle, and in a cone beam the data can settle it.
    foreign = keys.values.get("angles") is measurement.stated.get("angles", ())
    foreign &= how.arc is None
    if cone and foreign and alignment.turns_the_other_way(scan):
        progress.say(
            f"{scan.name}: the data show that its angles run the other way, so they are negated."
        )
        angles = 2 * (how.start_angle or 0) - scan.geometry.view_angles()
        scan = replace(scan, geometry=scan.geometry.replace(angles=angles))
    center, stated = how.center, how.geometry or how.detector_offset is not None
    if center is None and measurement.unsure and not stated and alignment.is_possible(scan):
        center = "auto"
    if center is not None:
        scan = _aligned(scan, center, fitted)
    return sampling.with_slices(scan, _wanted(how.slices, scan)) if cone and how.slices else scan


def _described(scan: ScanData, described: Description) -> ScanData:
    placed = described.placement
    expected = described.geometry.detector_rows or (
        len(placed.positions) if placed else described.slices
    )
    if scan.is_volume != bool(described.geometry.slice_count):
        placed = None
    placed = placed and placed.resliced(scan.geometry.slice_count or len(placed.positions))
    if expected not in (None, scan.slices):
        raise InputError(
            f"{scan.name}: it has {scan.slices} slices, and its JSON describes {expected}. "
            "Use the JSON written with it."
        )
    (rows, columns), (height, width) = source_grid = grid(described.geometry)
    return replace(
        scan,
        # With no dose in the JSON it is estimated, because users add noise of their own.
        noise=described.noise if described.noise and described.noise.photons else None,
        placement=placed and placed.regridded(source_grid, grid(scan.geometry)),
        source_field=None if described.geometry.fit_to_field else (rows * height, columns * width),
        simulated=True,
    )


def _wanted(slices: str | None, scan: ScanData) -> range:
    count = len(scan.image_slices)
    start, stop = (int(end or count) for end in (slices or "0:").split(":"))
    if not start < stop <= count:
        raise InputError(
            f"--slices {start}:{stop}: {scan.name} gives {count} slices, so the widest range "
            f"is 0:{count}."
        )
    return range(start, stop)


def _line_integrals(
    scan: ScanData,
    measurement: Measurement,
    data: Stack,
    by_projection: bool,
    how: Reading,
    wanted: range,
) -> ScanData:
    """The scan as line integrals, with dead elements filled and useless frames left out."""
    flat = open_stack(how.flat) if how.flat else measurement.flat
    dark = open_stack(how.dark) if how.dark else measurement.dark
    if how.counts is False and (how.flat or how.dark):
        raise InputError("--flat and --dark apply to counts. Leave out --no-counts.")
    around = range(max(wanted.start - _NEIGHBOURS, 0), min(wanted.stop + _NEIGHBOURS, scan.slices))
    examined = wanted[:1] if scan.streamed else around
    scan.expect(wanted if scan.streamed else around)
    middle = wanted[0 if scan.streamed else len(wanted) // 2]
    if how.counts is False or not (how.counts or flat or dark):
        if not scan.simulated:
            scan = conversion.without_defects(scan, examined)
        if how.counts is None and plausibility.looks_like_counts(scan.read(middle), scan.simulated):
            raise InputError(
                f"{scan.name}: the values look like raw counts or transmission, not line "
                "integrals. Pass --counts, with --flat and --dark if you have them, to correct "
                "them and take the logarithm. --no-counts takes them as they are."
            )
        return scan
    fields = [
        counts.field_reader(stack, str(path or scan.name), data, by_projection) if stack else None
        for stack, path in ((flat, how.flat), (dark, how.dark))
    ]
    return conversion.from_counts(scan, examined, *fields)


def _aligned(scan: ScanData, center: float | str, fitted: Callable[..., Geometry]) -> ScanData:
    """The scan with the axis that --center gives. `fitted` makes its geometry with some keys."""
    count = scan.geometry.detector_count
    if isinstance(center, str):
        found = alignment.find_alignment(scan)
    elif 0 <= center <= count - 1:
        found = {"detector_offset": center - (count - 1) / 2}
    else:
        raise InputError(f"--center {center:g}: the detector's indices run from 0 to {count - 1}.")
    geometry, tilt_found = scan.geometry.replace(**found), "detector_tilt" in found
    if isinstance(center, str):
        tilt = " The data do not show the detector's tilt." * geometry.is_cone
        if tilt_found:
            tilt = f" The detector is tilted by {geometry.detector_tilt:.2f} degrees."
        progress.say(
            f"{scan.name}: the rotation axis is at detector index {geometry.center:.2f}.{tilt}"
        )
    # A grid that was left out spans the field, which an axis far off centre widens.
    if truncation.needs_both_sides(scan.typical(), geometry):
        geometry = fitted(**found).replace(angles=geometry.angles)
    return replace(scan, geometry=geometry, tilt_found=tilt_found)
