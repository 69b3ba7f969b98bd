"""How the flags that made an existing output differ from those of this run."""

from typing import Any

from ctcli.flags.values import as_text

_REMEDY = "To replace it, pass --force in place of --skip-existing"


def flag_difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """A clause that names the flags that differ. A flag that `theirs` lacks was not recorded."""
    other = [flag for flag in ours if theirs.get(flag, ours[flag]) != ours[flag]]
    if not other:
        unknown = [flag for flag in ours if flag not in theirs]
        return (
            f"it does not record its {' or '.join(unknown)}, which may differ" if unknown else None
        )
    files = [flag for flag in other if _is_file(theirs[flag]) or _is_file(ours[flag])]
    ways = [f"another {' and '.join(files)}"] if files else []
    if short := [flag for flag in other if flag not in files]:
        texts = (" ".join(f"{f} {as_text(side[f])}" for f in short) for side in (theirs, ours))
        ways.append(", not ".join(texts))
    return f"it was made with {' and with '.join(ways)}. {_REMEDY}"


def _is_file(value: Any) -> bool:
    """Whether a value stands for a file, by its digest, its keys or its list of angles."""
    return isinstance(value, dict) or (isinstance(value, list) and len(value) > 2)
