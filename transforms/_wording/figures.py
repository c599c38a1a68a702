"""Numbers as people read them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self, TypeGuard

Estimate = Mapping[str, Any]  # lift, lower and upper, any of which may be unknown


def count(value: float) -> str:
    return f"{round(value):,}"


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    if 0 < share < 0.001:
        return "under 0.1%"
    return f"{share:.0%}" if 0.095 <= share <= 0.995 or share in (0, 1) else f"{share:.1%}"


def is_known(estimate: Estimate | None) -> TypeGuard[Estimate]:
    """Whether there is an interval. No estimate is shown without one."""
    return all((estimate or {}).get(part) is not None for part in ("lift", "lower", "upper"))


class Scale(NamedTuple):
    """How one test's amounts are written: rates in percent, and all with the same decimals."""

    rate: bool
    decimals: int

    @classmethod
    def of(cls, estimates: Iterable[Estimate | None], *, rate: bool, least: int = 0) -> Self:
        """Enough decimals for two digits of the narrowest interval's width, and `least` or more."""
        widths = [e["upper"] - e["lower"] for e in estimates if is_known(e)]
        width = min((w for w in widths if w > 0), default=0.01) * (100 if rate else 1)
        return cls(rate, max(least, 1 - math.floor(math.log10(width))))

    def level(self, value: float) -> str:
        return self._number(value, "") + ("%" if self.rate else "")

    def change(self, value: float) -> str:
        text = self._number(value, "+")
        return text if text.strip("+−0.") else text[1:]

    def limits(self, estimate: Estimate, unit: str = "") -> str:
        """These keep their signs when they round to 0, since that decides what they show."""
        return " to ".join(self._number(estimate[end], "+") + unit for end in ("lower", "upper"))

    def interval(self, estimate: Estimate | None) -> str:
        """A change with its confidence sequence.

        >>> Scale(True, 1).interval({"lift": 0.011, "lower": -0.015, "upper": 0.037})
        '+1.1 points (−1.5 to +3.7)'
        """
        if not is_known(estimate):
            return "too little data yet"
        unit = " points" if self.rate else ""
        return f"{self.change(estimate['lift'])}{unit} ({self.limits(estimate)})"

    def _number(self, value: float, sign: str) -> str:
        form = f",.{self.decimals}f" if self.decimals <= 8 and abs(value) < 1e15 else ".3g"
        return f"{value * (100 if self.rate else 1):{sign}{form}}".replace("-", "−", 1)
