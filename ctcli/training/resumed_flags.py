"""A resumed run keeps its own settings. This names the flags that ask for other ones."""

from contextlib import suppress

from ctcli.base.errors import InputError, warn
from ctcli.flags.training import Request
from ctcli.geometry import Geometry, documents
from ctcli.training import config
from ctcli.training.checkpoint import Record


def warn_of_ignored_flags(request: Request, record: Record, kept: config.Configuration) -> None:
    """Flags that repeat the run's first command pass in silence."""
    samples = kept.training.samples
    differing = {
        "--config": _is_other_configuration(request, kept),
        "--geometry": not record.measured and _is_other_scanner(request, record.scanner),
        "--views": request.view_range and request.view_range != samples.views,
        "--arc": request.arc_range and request.arc_range != samples.arcs,
        **{f"--{key}": v != getattr(samples, key) for key, v in request.beam.labels().items()},
        "--weights": request.weights and not record.earlier_runs,
        "--seed": request.seed and request.seed != record.seed,
    }
    if flags := [flag for flag, differs in differing.items() if differs]:
        warn(
            f"{request.out}: a resumed run keeps its network and its scans, and ignores "
            f"{', '.join(flags)}. To change them, start a new run with --weights."
        )


def _is_other_configuration(request: Request, kept: config.Configuration) -> bool:
    if request.config is None:
        return False
    with suppress(InputError):  # a file that is gone is not needed
        asked = config.load(kept.model, request.config)
        network, own = asked.network.model_dump(exclude_unset=True), kept.network.model_dump()
        by_flags = {"samples": {"views", "usual_views", "arcs", "kvp", "metal"}}
        first, second = (c.training.model_dump(exclude=by_flags) for c in (asked, kept))
        return first != second or any(own.get(key) != value for key, value in network.items())
    return False


def _is_other_scanner(request: Request, kept: Geometry | None) -> bool:
    """The grids are not compared, because a run fits its own to the images."""
    if request.geometry is None:
        return False
    with suppress(InputError):
        asked = Geometry.from_document(documents.find(request.geometry)).as_fan()
        return not kept or (asked.orbit, asked.detector_array) != (kept.orbit, kept.detector_array)
    return False
