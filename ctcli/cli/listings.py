"""The `ctcli models` and `ctcli presets` commands, which list what is installed."""

from ctcli.base.rows import Row
from ctcli.cli import options
from ctcli.cli.tables import print_rows


def models(json: options.Json = False, csv: options.Csv = False) -> None:
    """List the reconstruction methods, and the weights that are installed."""
    from ctcli.models import registry
    from ctcli.models.weights import shipped

    installed = shipped.entries()
    rows: list[Row] = []
    for name, entry in registry.MODELS.items():
        listed = installed.get(name, {})
        views = listed.get("trained_for", {}).get("views")
        rows.append(
            {
                "name": name,
                "kind": entry.kind,
                "parameters": listed.get("parameters", None if entry.learned else 0),
                "weights": listed.get("file"),
                "trained_views": "{}-{}".format(*views) if views else None,
                "summary": entry.summary,
                "configuration": shipped.SIZE if listed else None,
            }
        )
    if not (json or csv):  # to fit a terminal
        shown = ("name", "kind", "configuration", "parameters", "summary")
        headings = {key: "weights" if key == "configuration" else key for key in shown}
        rows = [{heading: row[key] for key, heading in headings.items()} for row in rows]
    print_rows(rows, json, csv, "Compact weights are far smaller than their papers'.")


def presets(json: options.Json = False, csv: options.Csv = False) -> None:
    """List the scanners that --geometry knows by name."""
    from ctcli import geometry
    from ctcli.base import resources

    keys = ["beam", "detector", "detector_count", "detector_spacing"]
    keys += ["source_to_center", "source_to_detector", "views", "arc"]
    keys += ["image_size", "pixel_size", "detector_rows", "slice_count", "feed"]
    rows: list[Row] = []
    for name in resources.preset_names():
        values = geometry.Geometry.load(resources.PRESETS / f"{name}.yaml").to_dict()
        values.setdefault("views", values.get("views_per_turn"))
        rows.append({"name": name} | {key: values.get(key) for key in keys})
    print_rows(
        rows,
        json,
        csv,
        caption="Lengths in mm, arcs in degrees. A helix counts its views in a turn.",
        across=True,
    )
