"""The ways in which ctcli tells a user that something is wrong."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ctcli.base import inputs
from ctcli.base.spelling import spelled


class InputError(ValueError):
    """Bad input or usage. The message names the file, the cause and the fix."""

    def __str__(self) -> str:
        return spelled(super().__str__())


class WriteError(OSError):
    """A file could not be written. The message names it and the cause."""


class CtWarning(UserWarning):
    """The work goes on, but the result may not be what the user expects."""


def warn(message: str) -> None:
    """Tell the user of something doubtful, and go on."""
    warnings.warn(spelled(message), CtWarning, stacklevel=2)


@contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """Report whatever a format's library raises on a damaged file as bad input.

    A `name` that is a path counts as an input of the running command from here on.
    """
    if isinstance(name, Path):
        inputs.add(name)
    try:
        yield
    except (InputError, WriteError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{name}: no such file or folder. Check the path.") from None
    except PermissionError:
        raise InputError(f"{name}: permission denied. Make it readable.") from None
    except IsADirectoryError:
        raise InputError(f"{name}: this is a folder. Pass a {kind} file.") from None
    except Exception as error:
        if (number := getattr(error, "errno", None)) == errno.ENOMEM:
            raise MemoryError(
                f"{name}: there is not enough memory to read it. Raise the limit on memory, such "
                "as `ulimit -v`."
            ) from error
        if number in (errno.EMFILE, errno.ENFILE):
            raise InputError(
                f"{name}: too many files are open to read it. Raise the limit with `ulimit -n`."
            ) from error
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"{name}: not a readable {kind} file ({cause}). "
            "It may be truncated or damaged: copy or export it again."
        ) from error


@contextmanager
def writing(name: object, advice: str = "") -> Iterator[None]:
    """Report a failed write by the file's name and the system's reason, however it was wrapped."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        inner: BaseException | None = error
        while inner is not None and not getattr(inner, "errno", None):
            inner = inner.__cause__ or inner.__context__
        number = getattr(inner, "errno", None)
        cause = os.strerror(number) if number else str(error).partition("\n")[0]
        raise WriteError(f"{name}: could not be written ({cause}). {advice}".strip()) from error
