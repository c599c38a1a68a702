"""Recognises a vendor's events by the recipes in vendors.toml."""

import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from importlib.resources import files


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What a vendor's fields mean. The blank one leaves everything to be guessed."""

    name: str = ""
    title: str = ""
    needs: Sequence[str] = ()
    where: str | None = None
    remark: str = ""
    fields: Mapping[str, str] = field(default_factory=dict)
    event: Sequence[str] = ()
    exposure: Sequence[str] = ()
    unit: Sequence[str] = ()
    time: Sequence[str] = ()
    event_id: Sequence[str] = ()
    experiment: Sequence[str] = ()
    arm: Sequence[str] = ()
    arm_label: Sequence[str] = ()
    arm_prefix: str | None = None
    switch: Sequence[str] = ()
    value: Sequence[str] = ()
    watch: Sequence[str] = ()
    covariates: Sequence[str] = ("*",)

    def fits(self, names: Collection[str]) -> bool:
        return all(any(_matches(name, need.split("|")) for name in names) for need in self.needs)

    def offers(self, name: str) -> bool:
        """Whether a field describes the unit, and not the event or how it was sent."""
        return _matches(name, self.covariates)


def recipes() -> list[Recipe]:
    text = files(__package__).joinpath("vendors.toml").read_text(encoding="utf-8")
    return [Recipe(name=name, **recipe) for name, recipe in tomllib.loads(text).items()]


def recognise(names: Collection[str]) -> Recipe:
    return next((recipe for recipe in recipes() if recipe.fits(names)), Recipe())


def _matches(name: str, globs: Sequence[str]) -> bool:
    return any(fnmatchcase(name, glob) for glob in globs)
