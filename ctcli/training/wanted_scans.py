"""Which scans a run simulates: those of its configuration, as the flags change them."""

from ctcli.base.errors import InputError, warn
from ctcli.flags.training import Request
from ctcli.geometry import Geometry, documents
from ctcli.training import config


def wanted_scans(
    request: Request, configuration: config.Configuration
) -> tuple[config.Samples, Geometry | None]:
    """The settings of the samples, and their scanner if they have only one."""
    samples, scanner = configuration.training.samples, None
    if source := request.geometry or samples.geometry:
        document = documents.find(source)
        scanner = _fan_of(Geometry.from_document(document), configuration)
        documents.warn_of_lost_angles(document, arc=min(request.arc, default=None))
    views = request.view_range or ((scanner.views,) * 2 if scanner and request.geometry else None)
    if views:
        samples = samples.changed(views=views, usual_views=None)
    if request.arc:
        samples = samples.changed(arcs=request.arc_range)
    return samples.changed(**request.beam.labels()), scanner


def _fan_of(scanner: Geometry, configuration: config.Configuration) -> Geometry:
    keys = configuration.network.model_dump()
    if scanner.slice_count and (keys.get("fine_stages") or keys.get("volume_network")):
        warn(
            "a run for one scanner teaches only the network for slices. "
            "Leave out --geometry to teach the one for volumes."
        )
    if not scanner.is_circle:
        raise InputError(
            "training takes a scanner on a plain circle. Use its fan, such as --geometry clinical: "
            "anyview's weights serve every orbit."
        )
    return scanner.as_fan()


def no_finer_than(scanner: Geometry, side: int) -> Geometry:
    """Limit the scanner's grid to the images' size, or the network would learn to blur."""
    zoom = side / max(scanner.image_size)
    if zoom >= 1:
        return scanner
    shape = [max(1, round(length * zoom)) for length in scanner.image_size]
    return scanner.replace(
        image_size=shape, pixel_size=[size / zoom for size in scanner.pixel_size]
    )
