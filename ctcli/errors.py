"""The two ways in which ctcli tells a user that something is wrong."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """Bad input or usage. The message names the file, the cause and the fix."""


class CtWarning(UserWarning):
    """The work goes on, but the result may not be what the user expects."""


def warn(message: str) -> None:
    warnings.warn(message, CtWarning, stacklevel=2)


@contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """Report whatever a format's library raises on a damaged file as bad input."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{name}: no such file or folder. Check the path.") from None
    except PermissionError:
        raise InputError(f"{name}: permission denied. Make it readable.") from None
    except IsADirectoryError:
        raise InputError(f"{name}: this is a folder. Pass a {kind} file.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in FULL_DISK:
            raise
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"{name}: not a readable {kind} file ({cause}). "
            "It may be truncated or damaged: copy or export it again."
        ) from error
