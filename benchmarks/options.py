"""What the command line asks of a run."""

from typing import NamedTuple


class Options(NamedTuple):
    quick: bool = False
    held_out: bool = False
    rivals_only: bool = False
    only: str = ""

    @property
    def rounds(self) -> int:
        return 2 if self.quick else 4

    @property
    def complete(self) -> bool:
        """Whether nothing is left out, so that the results may be published."""
        return self.held_out and not (self.quick or self.rivals_only or self.only)
