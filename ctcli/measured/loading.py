"""The steps from a file to a scan of line integrals in a known geometry, in order."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn, TypeVar

from ctcli.base.errors import InputError, warn
from ctcli.flags.frames import RawFrames, indices, region_indices
from ctcli.flags.reading import Reading
from ctcli.imaging import plausibility
from ctcli.imaging.noise import told_noise
from ctcli.imaging.scan import ScanData, grid
from ctcli.io.costs import Cost
from ctcli.io.measurement import Choice, Measurement
from ctcli.io.scans import open_measurement
from ctcli.io.sinograms import Description
from ctcli.measured import fitting, plane, preview, sampling
from ctcli.measured.calibrating import Calibration, offset_of
from ctcli.measured.calibration import alignment
from ctcli.measured.frames.arranging import Selection
from ctcli.measured.frames.binning import binned_frames, binning_cost
from ctcli.measured.frames.conversion import as_line_integrals, chosen_rows, rows_around
from ctcli.measured.frames.corrected import as_corrected, check_flags
from ctcli.measured.frames.fields import field_files
from ctcli.measured.repairs.rings import remove_rings
from ctcli.measured.standing import Standing, stand_up

R = TypeVar("R", bound=Reading)


def with_files_found(how: R, source: str | Measurement) -> R:
    """The flags, with each field's pattern replaced by the files that it matches."""
    beside = Path(source) if isinstance(source, str) and source != "-" else None
    found = {flag: field_files(getattr(how, flag), beside) for flag in ("flat", "dark")}
    return how.changed(**{flag: files for flag, files in found.items() if files})


@dataclass(frozen=True)
class Outline:
    """What a scan's headers and the flags say of it, before its values are read.

    `scan` has no data. Its geometry lacks what only the data show: the centre that --center auto
    finds, a wider grid for an axis far off centre, a collimator's shadow and useless views.
    """

    scan: ScanData
    stored_rays: int  # the values that reading goes through
    _stated: ScanData = field(repr=False)  # all of the frames
    _standing: Standing = field(repr=False)
    _how: Reading = field(repr=False)

    @property
    def copied_bytes(self) -> int:
        """The size of the temporary files that reading makes."""
        return self.scan.copied_bytes

    @property
    def held_bytes(self) -> int:
        """The memory that the reader keeps for as long as the scan is open."""
        return self.scan.held_bytes

    def read(self) -> ScanData:
        """The scan as line integrals in a known geometry, before binning and a choice of views."""
        standing, how = self._standing.settled(), self._how
        known, whole = standing.measurement.corrections, standing.geometry
        stated = replace(
            self._stated,
            geometry=whole,
            slices=standing.frames.rows.shape[0],
            doubts=standing.doubts,
            found=standing.found,
        )
        scan, kept, wanted = _chosen(stated, standing, how)
        if how.preview:
            held = preview.with_end_views(kept, whole)
            small = binned_frames(standing.frames, held, scan.name, not scan.simulated)
            standing = replace(standing, frames=small)
        frames = standing.frames
        if known:
            scan = as_corrected(scan, frames, kept, known)
        else:
            by_flag = bool(how.counts)
            scan, kept = as_line_integrals(scan, frames, kept, wanted, standing.counts, by_flag)
        if how.remove_rings:
            striped = scan
            scan = replace(scan, source=lambda index: remove_rings(striped.read(index)))
        scan = _calibrated(Calibration(scan, whole, kept, standing.fitted), standing, how)
        result = _result(scan, stated, kept, how)
        if how.preview:
            preview.say_scale(result, replace(stated, geometry=scan.whole or whole), kept)
        return result


def read_scan(source: str | Measurement, how: Reading) -> ScanData:
    """A file's scan as line integrals in a known geometry, before binning and a choice of views."""
    return open_outline(source, how).read()


def open_outline(source: str | Measurement, how: Reading) -> Outline:
    """Open a scan and check the flags against it, from its headers alone."""
    how = with_files_found(how, source)
    noise = told_noise(how.photons, how.electronic_noise)
    standing = stand_up(_opened(source, how), how)
    stated = _stated(standing, how)
    stated = replace(stated, noise=noise or stated.noise)
    if known := standing.measurement.corrections:
        check_flags(stated.name, how)
        stated = replace(stated, corrected=True, water=known.water, height=known.height)
    scan, kept, wanted = _chosen(stated, standing, how)
    whole = stated.geometry
    if isinstance(how.center, float):
        whole = whole.replace(detector_offset=offset_of(how.center, whole))
    scan = replace(scan, geometry=kept.geometry(whole), slices=len(kept.rows), whole=whole)
    scan = scan if len(wanted) == scan.slices else sampling.with_slices(scan, wanted)
    scan = _result(scan, stated, kept, _within_stated_grid(how, standing))
    rows = len(rows_around(wanted, len(kept.rows))) * kept.rows.step
    rays = rows * len(kept.views) * len(kept.columns) * kept.columns.step
    return Outline(replace(scan, source=_unread), rays, stated, standing, how)


def _unread(index: int) -> NoReturn:
    raise RuntimeError("An outline has no data. Call its read().")


def _chosen(
    stated: ScanData, standing: Standing, how: Reading
) -> tuple[ScanData, Selection, range]:
    """The scan with what reading it takes, the part that may be read, and its wanted rows."""
    scan, frames, measurement = stated, standing.frames, standing.measurement
    kept, wanted = chosen_rows(scan, Selection.of(how, frames.rows.shape, scan.name), how)
    cost = standing.fields_cost + Cost(held=measurement.loaded)
    if how.preview:
        kept = preview.selection(scan, kept, wanted, how.bin)
        cost += binning_cost(frames, preview.with_end_views(kept, scan.geometry))
        noise = scan.noise and scan.noise.averaged(kept.rows.step * kept.columns.step)
        spacing = scan.row_spacing * kept.rows.step
        scan = replace(scan, noise=noise, streamed=False, previewed=True, row_spacing=spacing)
        wanted = range(len(kept.rows))
    elif not measurement.corrections:  # whose projections are read by view, and never all copied
        cost += frames.rows.cost(len(rows_around(wanted, len(kept.rows))))
    return replace(scan, copied_bytes=cost.copied, held_bytes=cost.held), kept, wanted


def _within_stated_grid(how: Reading, standing: Standing) -> Reading:
    """The flags, with a region moved into the stated grid if only a widened one could hold it."""
    geometry = standing.geometry
    if (
        not how.region
        or geometry.vectors
        or (how.center is None and not standing.measurement.unsure)
    ):
        return how
    with suppress(InputError):
        widest = standing.fitted(detector_offset=(geometry.detector_count - 1) / 2).image_size
        spans = region_indices(how.region, widest, "")
        stops = [
            min(span.stop, size) for span, size in zip(spans, geometry.image_size, strict=True)
        ]
        moved = zip(spans, stops, strict=True)
        if widest != geometry.image_size:
            how = how.changed(region=[range(max(end - len(span), 0), end) for span, end in moved])
    return how


def _result(scan: ScanData, stated: ScanData, kept: Selection, how: Reading) -> ScanData:
    """The scan for a volume's --slices and for --region, which count the full result's voxels."""
    whole = scan.whole or scan.geometry
    if how.preview:
        scan = preview.placed(scan, replace(stated, geometry=whole), kept)
    own = scan.geometry
    if how.slices and scan.is_volume:
        wanted = indices(how.slices, whole.slice_count, "--slices", f"slices in {scan.name}")
        wanted = preview.covering(wanted, whole.slice_count, own.slice_count)
        scan = sampling.with_slices(scan, wanted)
    if not how.region:
        return scan
    spans = region_indices(how.region, whole.image_size, scan.name)
    rows, columns = map(preview.covering, spans, whole.image_size, own.image_size)
    return scan if (rows, columns) == scan.image_region else replace(scan, region=(rows, columns))


def _stated(standing: Standing, how: Reading) -> ScanData:
    """All of the frames as the files and the flags describe them. What is assumed is said."""
    measurement, whole = standing.measurement, standing.geometry
    scan = ScanData(
        measurement.name,
        whole,
        standing.frames.rows.shape[0],
        _unread,
        streamed=standing.streamed,
        grid_chosen=fitting.is_grid_chosen(how.geometry, how.overrides),
        doubts=standing.doubts,
        found=standing.found,
    )
    if measurement.description:
        scan = _described(scan, measurement.description)
    else:
        if standing.has_adjacent_rows and not scan.is_volume:
            joined = whole.beam == "parallel" and not how.by_slice
            scan = replace(scan, row_spacing=whole.ray_spacing, joined=joined)
        centred = how.center is not None or measurement.unsure
        fitting.say_assumptions(scan.name, standing.stated, whole, centred)
    if how.by_slice and scan.is_volume:
        warn(f"{scan.name}: --by-slice has no effect, because its geometry describes a volume.")
    if str(how.geometry).lower().endswith(".xml") and "detector_spacing" not in standing.stated:
        warn(f"{scan.name}: nothing states its elements' size, so it is 1 mm (--detector-spacing).")
    for message in (
        plausibility.off_detector(whole),
        plausibility.radians(whole),
        plausibility.maybe_cone(whole, scan.slices * (not scan.simulated)),
    ):
        if message:
            warn(f"{scan.name}: {message}")
    return scan


def _opened(source: str | Measurement, how: Reading) -> Measurement:
    if isinstance(source, Measurement):
        return source
    views = how.views or len(fitting.listed_angles(how) or ()) or fitting.stated_views(how.geometry)
    fields = tuple(field_files(how.flat) + field_files(how.dark))
    choice = Choice(how.dataset, views, fields, RawFrames.of(how.raw) if how.raw else None)
    return open_measurement(source, how.geometry is not None, choice)


def _described(scan: ScanData, described: Description) -> ScanData:
    placed = described.placement
    expected = described.geometry.detector_rows or (
        len(placed.positions) if placed else described.slices
    )
    if (
        scan.is_volume != bool(described.geometry.slice_count)
        and scan.geometry.is_cone | described.geometry.is_cone
    ):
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
        beam=described.beam,
    )


def _calibrated(calibration: Calibration, standing: Standing, how: Reading) -> ScanData:
    """The scan with what its data show of all that nothing states."""
    scan, stated, center = calibration.scan, standing.stated, how.center
    unsure = standing.measurement.unsure and not (how.geometry or how.detector_offset is not None)
    if scan.corrected and center is None and not how.align:
        return calibration.finished()
    geometry = scan.geometry
    has_plane = plane.has_plane(geometry) and not geometry.vectors
    has_opposites = alignment.is_possible(scan)
    if center is None and unsure and has_opposites:
        center = "auto"
    rotation_stated = bool(stated & {"arc", "angles"}) and not standing.from_preset
    if not scan.simulated and has_plane:
        arc_is_stated = rotation_stated or how.arc is not None
        calibration.end_point(arc_is_stated, standing.frames, bool(standing.counts))
    # Programs disagree on the sign of an angle, so a file's own list is checked against its data.
    checks_direction = (scan.is_volume and standing.has_files_angles) or (
        center == "auto" and not rotation_stated and how.arc is None and not scan.simulated
    )
    if has_plane and checks_direction:
        calibration.direction(how.start_angle or 0)
    is_automatic = center == "auto"
    # Where there are no opposite rays to compare, aligning the views finds the centre too.
    if is_automatic and how.align and not (has_plane and has_opposites):
        center = None
    if center is not None:
        calibration.center(center)
    of_turn = checks_direction and not (has_plane or geometry.vectors or geometry.is_helix)
    of_lean = standing.measurement.unsure and not how.geometry and bool(geometry.axis_tilt)
    if (of_turn or of_lean) and calibration.signs(of_turn, of_lean) and center == "auto":
        calibration.center(center)
    if geometry.is_cone and has_plane and "row_offset" not in stated and not scan.simulated:
        calibration.orbit_plane(apply=is_automatic)
    if how.align:
        calibration.align(each_view=True, with_tilt=is_automatic)
    return calibration.finished()
