"""Which columns may be covariates, which must be watched, and why the others are left out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from pipeline._preflight import meaning
from pipeline._preflight.balance import Balance, Imbalance
from pipeline._preflight.doubts import may_split_allocation, was_assigned
from pipeline._preflight.profile import ColumnProfile
from pipeline._propose import roles
from transforms._settings import MAX_COVARIATES


@dataclass
class Choice:
    covariates: list[str] = field(default_factory=list)
    splitting: dict[str, Imbalance] = field(default_factory=dict)  # the split may differ by these
    clusters: list[str] = field(default_factory=list)  # rows that share a value share their arm
    affected: list[str] = field(default_factory=list)  # the treatment seems to change these
    left_out: dict[str, str] = field(default_factory=dict)  # why, by name

    @property
    def suspects(self) -> list[str]:
        """The columns that are left out for a guess at when they were measured."""
        after = [name for name, why in self.left_out.items() if meaning.AFTER in why]
        return [name for name in self.left_out if name in after or name in self.affected]


def choose(
    columns: Iterable[ColumnProfile],
    outcomes: Sequence[ColumnProfile],
    balance: Balance,
    barred: dict[str, str],
) -> Choice:
    """Sort the columns. Those that are `barred`, each for its reason, may still be watched."""
    choice = Choice()
    for column in columns:
        name, found = column.name, balance.imbalance(column)
        if was_assigned(column, balance):
            choice.clusters.append(name)
        elif found and may_split_allocation(column, found, outcomes):
            choice.splitting[name] = found
        elif reason := unusable(column):
            choice.left_out[name] = reason
        elif found and not column.is_time:
            choice.affected.append(name)
            after = None if found.gives_away else meaning.after_treatment(column, outcomes)
            choice.left_out[name] = after or f"{found}" + f", so it {meaning.AFTER}" * (
                not found.gives_away
            )
        elif reason := barred.get(name) or meaning.after_treatment(column, outcomes):
            choice.left_out[name] = reason
        elif found:
            choice.splitting[name] = found
        elif len(choice.covariates) == MAX_COVARIATES:
            choice.left_out[name] = f"beyond the limit of {MAX_COVARIATES} covariates"
        else:
            choice.covariates.append(name)
    return choice


def unusable(column: ColumnProfile) -> str | None:
    """Why a column says nothing about a kind of person, if it does not."""
    if not column.filled:
        return "always missing"
    if len(column.levels) == 1 and column.filled == len(column.values):
        return "the same in every row"
    if column.is_time and not roles.is_beginning(column):
        return "a time, which may be later than the assignment"
    if column.is_time and column.kind == "categorical":
        return "dates that do not show whether the day or the month is first"
    return "an id or free text: most rows have a value of their own" if column.is_id else None
