"""What the user asks of the repair."""

from collections.abc import Iterable
from dataclasses import dataclass

from ctcli.base.errors import InputError

FLAWS = ("rings", "drift", "outliers", "hardening", "metal")

RepairChoice = bool | str | Iterable[str]


@dataclass(frozen=True)
class Orders:
    """Whether to repair at all, and which flaws to repair without proof."""

    repair: bool = True
    flaws: frozenset[str] = frozenset()

    @classmethod
    def of(cls, choice: RepairChoice | None) -> "Orders":
        """The orders from True, False, `auto`, `none`, or a list of flaws."""
        if not isinstance(choice, Iterable):
            return cls(bool(choice))
        listed = choice.split(",") if isinstance(choice, str) else list(map(str, choice))
        words = {word.strip().lower() for word in listed} - {""}
        if words in ({"none"}, {"false"}, {"no"}, {"off"}):
            return cls(False)
        words -= {"auto", "true", "yes", "on"}
        if words - set(FLAWS) or choice == "":
            given, known = ",".join(listed), ",".join(FLAWS)
            raise InputError(f"--repair {given}: expected auto, none, or a list from {known}.")
        return cls(True, frozenset(words))

    def __str__(self) -> str:
        return ",".join(sorted(self.flaws, key=FLAWS.index)) or ("auto" if self.repair else "none")
