"""The entry point's handling of signals, which training shares."""

from ctcli.base.signals import handled

__all__ = ["handled"]
