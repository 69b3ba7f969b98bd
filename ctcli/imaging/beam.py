"""What a simulation adds to the projections of one energy: a tube's spectrum, and implants."""

from typing import Annotated

from pydantic import Field

from ctcli.base.settings import Natural, Real, Settings

Kvp = Annotated[Real, Field(ge=40, le=300)]
Implants = Annotated[Natural, Field(le=32)]


class Beam(Settings):
    """A tube's peak voltage in kV, or None for one energy, and the number of metal implants."""

    kvp: Kvp | None = None
    metal: Implants = 0

    def __bool__(self) -> bool:
        return bool(self.kvp or self.metal)

    @property
    def hardens_in_metal(self) -> bool:
        """Whether there is anything to repair. Under one energy, implants draw no bands."""
        return bool(self.kvp and self.metal)

    def labels(self) -> dict[str, float]:
        """The values that are set, under their flags' names."""
        return self.model_dump(exclude_defaults=True)
