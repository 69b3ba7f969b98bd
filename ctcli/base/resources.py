"""The paths of the presets, the weights and their manifest, in a wheel or in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE / "data" if (_PACKAGE / "data" / "presets").is_dir() else _PACKAGE.parent

PRESETS = _ROOT / "presets"
WEIGHTS = _ROOT / "weights"
MANIFEST = _ROOT / "weights_manifest.json"


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))
