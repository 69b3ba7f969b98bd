"""What tells one version of a method from another, so that no stale score is reused."""

import uuid
from dataclasses import replace

import numpy as np
import torch

from ctcli.evaluation.journal import fingerprint
from ctcli.imaging.units import WATER
from ctcli.models import dependencies
from ctcli.models.methods import Method
from ctcli.projector import Projector


def identify(method: Method, projector: Projector, device: torch.device) -> str:
    """A text that differs wherever the method's images can.

    A user's own method may depend on anything. Its files are hashed, and what they cannot show,
    such as weights that compiled code reads, shows in its image of a fixed scan of random values.
    """
    if method.with_uncertainty:
        return identify(replace(method, with_uncertainty=False), projector, device) + " uncertainty"
    if method.own is None:
        return f"{method.identity} {method.options}"
    image = np.random.default_rng(0).random((1, *projector.domain_shape), np.float32)
    sinogram = projector(WATER * torch.from_numpy(image).to(device))
    projector.T(sinogram)  # the compiled code that this loads is none of the method's files
    try:
        with dependencies.watching():
            answer = method(projector, sinogram, None).cpu().numpy()
    except (RuntimeError, ValueError):  # if it fails on real scans too, they will report it
        return uuid.uuid4().hex
    return fingerprint(method.identity, dependencies.digests(), answer.tobytes())
