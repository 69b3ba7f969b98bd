"""Messages are written with flags. Outside the shell they name Python's keywords instead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCHES = (
    "counts|dry-run|estimate-noise|force|invert|lesions|per-slice|preview|projections|remove-rings"
    "|resume"
)
_WITH_WORDS = (
    "backend|center|config|device|dtype|flip-frames|geometry|input-units|model|repair|units"
)
_PROSE = "again|and|as|for|has|in|is|must|or|orders|states|to|with"
_FLAG = re.compile(
    rf"""`ctcli[^`]*` | (?<![^\s(])--(?:
        no-(?P<off>counts|repair)
        | (?P<on>{_SWITCHES})
        | (?P<named>{_WITH_WORDS})[ ](?!(?:{_PROSE})\b)(?P<word>\S*[^\s.,:;)])
        | (?P<counted>[a-z-]+)[ ](?P<number>-?\d(?:\S*[^\s.,:;)])?|[^\s:]+(?=:[ ]))
        | (?P<bare>[a-z][a-z-]*)
    )(?=[.,:;)]*(?:\s|$))""",
    re.VERBOSE,
)
_shells: list[bool] = []


@contextmanager
def in_shell() -> Iterator[None]:
    """Leave the flags in messages as they are, until the block ends."""
    _shells.append(True)
    try:
        yield
    finally:
        _shells.pop()


def spelled(message: str) -> str:
    """The message as its reader would type it: `--take-views 30` is `take_views=30` in Python."""
    return message if _shells else _FLAG.sub(_as_keyword, message)


def _as_keyword(flag: re.Match[str]) -> str:
    if flag[0].startswith("`"):  # a whole command is meant for the shell
        return flag[0]
    name = flag["off"] or flag["on"] or flag["named"] or flag["counted"] or flag["bare"]
    value = flag["word"] or flag["number"] or ""
    if flag["off"] or flag["on"]:
        value = str(bool(flag["on"]))
    elif value and not re.fullmatch(r"-?[\d.]+(e[+-]?\d+)?", value):
        value = f'"{value}"'
    return f"{name.replace('-', '_')}={value}"
