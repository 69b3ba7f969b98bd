"""Commands behind the figures in the docs. Run each as `python -m benchmarks.NAME --help`."""

from ctcli.base.startup import share_cores

share_cores()
