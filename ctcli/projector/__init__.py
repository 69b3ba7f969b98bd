"""The projector: a differentiable operator, its exact transpose, and FBP."""

from ctcli.projector.operator import Projector

__all__ = ["Projector"]
