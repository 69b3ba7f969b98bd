"""Settings that a process of ctcli's own makes before torch is loaded."""

import os


def share_cores() -> None:
    """Torch's idle threads spin for milliseconds, on the cores that the projector needs next."""
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
