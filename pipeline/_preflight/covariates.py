"""Which of an experiment's covariates a file shows to be numbers, and which categories."""

import dataclasses
from collections.abc import Mapping

from pipeline._preflight.tally import Tally
from transforms._data import VOTERS, col, kinds
from transforms._settings import Experiment

Kinds = Mapping[str, str | None]  # by covariate


def with_kinds(experiment: Experiment, found: Kinds) -> Experiment:
    """Declare the kinds that the user has not. Dates need no declaring."""
    known = {**found, **_declared(experiment)}
    return dataclasses.replace(
        experiment,
        categorical=tuple(n for n in experiment.covariates if known.get(n) == "categorical"),
        numeric=tuple(n for n in experiment.covariates if known.get(n) == "numeric"),
    )


def find_kinds(tally: Tally, stored: Kinds, notes: list[str], *, sampled: bool) -> Kinds:
    """The kind of each covariate that the user has not declared, with notes on close calls."""
    found, declared = {}, _declared(tally.experiment)
    for name in (name for name in tally.experiment.covariates if name not in declared):
        kind, note = tally.values[name].decision
        if stored.get(name) not in (None, kind):
            kind, note = stored[name], None
        if note and sampled:
            # Counts and lines would be the sample's own; the dead letters give the real ones.
            note = kind and f"To judge by a sample of its values, {name!r} is read as {kind}."
        notes += [note] if note else []
        found[name] = kind
    return found


def vote_agrees(tally: Tally, name: str, kind: str | None) -> bool:
    """Whether JSON can be left to the vote of its first rows, as on a topic."""
    voted = kinds.vote(col.column(tally.sample.first, name)[:VOTERS], VOTERS, name)
    mixed = voted == "categorical" and kinds.is_mixed(col.column(tally.sample.spread, name))
    return voted == kind and not mixed


def _declared(experiment: Experiment) -> dict[str, str]:
    numeric = dict.fromkeys(experiment.numeric, "numeric")
    return numeric | dict.fromkeys(experiment.categorical, "categorical")
