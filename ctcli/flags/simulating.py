"""The flags of `simulate`, and of `ctcli.load_images` and `ctcli.simulate`."""

from ctcli.base.settings import Real
from ctcli.flags.reading import Scanner
from ctcli.flags.values import Computing, Flags, InputUnits, Protocol, Seed, Series, Spectrum


class Opening(Flags):
    """The flags that say which images a file holds."""

    series: Series | None = None
    input_units: InputUnits | None = None


class Simulating(Scanner, Opening, Spectrum, Computing):
    """All flags for one stack of images."""

    photons: Real | None = None
    electronic_noise: Real = 0.0
    seed: Seed = 0
    protocol: Protocol = "ideal"
    force: bool = False
