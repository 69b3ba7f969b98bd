"""The job: load a scan, repair it, solve it, judge the result and write it."""

from ctcli.reconstruction.api import reconstruct
from ctcli.reconstruction.job import Job

__all__ = ["Job", "reconstruct"]
