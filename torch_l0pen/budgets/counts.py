"""A budget for the number of nonzero weights or groups (the x), and how it falls over a run."""

from __future__ import annotations

from dataclasses import dataclass

from torch_l0pen.model.designation import Designation

#: The budget's logarithm falls a little faster at first than at the end. A steeper start cost the
#: character transformer 0.015 in loss.
_EASING = 1.3


def eased(ramp: float) -> float:
    return 1 - (1 - ramp) ** _EASING


@dataclass
class Budget:
    """Designated weights that together keep `keep` nonzero entries or groups."""

    members: list[Designation]
    keep: int
    #: What each member keeps at least.
    floors: list[int]
    #: Whether `keep` was asked for as a share, and not as a number.
    relative: bool = True
    #: How many of the x stay in any case, outside the budget.
    spared: int = 0

    def __post_init__(self) -> None:
        self.count = sum(member.count for member in self.members)

    @property
    def patterned(self) -> bool:
        return self.members[0].pattern is not None

    def kept_at(self, ramp: float) -> int:
        """The number that stays while the budget falls, as the ramp goes from 0 to 1."""
        count, keep = self.count - self.spared, self.keep
        keep = round(keep * count / max(self.count, 1)) if self.relative else min(keep, count)
        if ramp < 1:
            keep = round(count * (max(keep, 1) / max(count, 1)) ** eased(ramp))
        return self.spared + keep
