"""Puts the guesses together as a commented configuration."""

import dataclasses
import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pyarrow as pa

from pipeline._preflight.arms import arm_codes, check_order, first_of_each_unit, listed
from pipeline._preflight.covariates import Balance
from pipeline._propose import allocation, covariates, roles
from pipeline._propose.columns import ColumnProfile, columns_of, read_sample
from pipeline._propose.roles import Hints
from pipeline._propose.toml import Document
from subtle._errors import InputError, suggest
from transforms._data import col
from transforms._settings import Experiment, Input, Metric

_OTHER_METRICS = 8


@dataclass(frozen=True)
class Proposal:
    text: str
    notes: list[str]  # what most needs a second look
    shuffle: bool


def propose(inputs: list[str], shared: Input, hints: Hints) -> Proposal:
    table, notes = read_sample(inputs, shared)
    writer = _Writer(table, shared, hints, notes)
    stem = re.sub(r"\W+", "_", PurePath(inputs[0]).name.partition(".")[0]).strip("_")
    writer.write(stem or "experiment")
    return Proposal(writer.document.text(), list(dict.fromkeys(notes)), writer.shuffle)


class _Writer:
    def __init__(self, table: pa.Table, shared: Input, hints: Hints, notes: list[str]) -> None:
        self.document, self.shuffle = Document(), False
        self._hints, self._notes, self._rows = hints, notes, table.num_rows
        columns = columns_of(table)
        unit, time = roles.unit(columns), roles.time(columns)
        self._events: pa.Table | None = None
        if raw := roles.event(columns, hints):
            event, exposure = raw
            if unit is None or time is None:
                raise InputError(
                    f"These are raw events ({event.name!r} is {listed(event.levels, 3)}), which "
                    f"are joined by unit and time, but no column looks like the "
                    f"{'time' if unit else 'unit'}. Call it {'timestamp' if unit else 'user_id'}."
                )
            self._window = roles.window(time)
            exposed = arm_codes(table, event.name, [exposure]) == 0
            table, self._events = table.filter(exposed), table.filter(~exposed)
            shared = dataclasses.replace(shared, event=event.name, exposure=exposure)
            columns = columns_of(table)
        experiment = roles.experiment(columns, hints)
        self._table = table
        self._shared = dataclasses.replace(
            shared,
            experiment=experiment.name if experiment else None,
            unit=unit.name if unit else None,
            time=time.name if time else None,
        )

    def write(self, default_name: str) -> None:
        self.document.comment(
            f"Proposed by `subtle init` from {self._rows:,} rows. These are guesses from names and "
            "values: check each against the experiment's plan."
        )
        self._write_input()
        field = self._shared.experiment
        if field is None:
            self._write_experiment(default_name, self._table)
            return
        codes, names = col.folded(col.column(self._table, field))
        failures = []
        for code, name in sorted(enumerate(names), key=lambda pair: pair[1]):
            try:
                self._write_experiment(name, self._table.filter(codes == code))
            except InputError as error:
                failures.append(f"The experiment {name!r} is left out. {error}")
        if len(failures) == len(names):
            raise InputError(failures[0])
        self._notes += failures

    def _write_input(self) -> None:
        remarks = {
            "experiment": "names each row's experiment",
            "unit": "a unit that comes again counts once",
            "time": "when each event happened"
            if self._events is not None
            else "used only by `event` metrics",
            **({"event": "names each event", "exposure": ""} if self._events is not None else {}),
            **dict.fromkeys(["encoding", "delimiter", "decimal", "sheet"], ""),
        }
        self.document.gap()
        self.document.table("input")
        for key, remark in remarks.items():
            if (value := getattr(self._shared, key)) is not None:
                self.document.set(key, value, remark)
        if self._shared.unit is None:
            self.document.comment("No column looks like a user id, so each row counts as one unit.")

    def _write_experiment(self, name: str, table: pa.Table) -> None:
        shared, document = self._shared, self.document
        table = first_of_each_unit(table, shared.unit)
        columns = columns_of(table)
        taken = [shared.experiment, shared.unit, shared.time]
        for field in [*taken, *([shared.event] if self._events is not None else [])]:
            columns.pop(field or "", None)
        if self._events is not None or shared.experiment:
            # These belong to other events or other experiments.
            columns = {field: column for field, column in columns.items() if column.filled}
        arm = columns.pop(roles.arm(columns, self._hints).name)
        sizes = roles.arms_of(arm)
        control, is_evident = roles.control(sizes, self._hints)
        arms = [control, *(other for other in sizes if other != control)]
        codes = arm_codes(table, arm.name, arms)
        if (codes < 0).any():  # such as a row of totals
            table, codes = table.filter(codes >= 0), codes[codes >= 0]
            columns = columns_of(table.select(list(columns)))
        logged = roles.propensity(columns)
        columns.pop(logged.name if logged else "", None)
        outcomes, events, doubt = self._metrics(columns, codes)
        for outcome in outcomes:
            del columns[outcome.name]
        experiment = Experiment(
            name=name,
            arm=arm.name,
            control=control,
            treatments=tuple(arms[1:]),
            metrics=(Metric(name=""),),
            propensity=logged.name if logged and len(arms) == 2 else None,
        )

        document.gap()
        document.table("experiments", name)
        document.set("arm", arm.name)
        document.set("control", control, "" if is_evident else "only because it sorts first")
        document.set("treatments", arms[1:], "they share alpha" if len(arms) > 2 else "")
        if not is_evident:
            self._notes.append(
                f"Nothing marks a control, so {control!r} is a guess: see --control."
            )
        is_sorted = self._events is None and self._is_sorted(experiment, table, outcomes[:1])
        binary = self._events is not None or outcomes[0].is_binary
        self._write_assignment(arms, codes, logged, is_sorted=is_sorted, binary=binary)
        document.set("direction", "benefit", '"harm" looks for a subgroup that is hurt; or "both"')
        self._write_covariates(
            columns, outcomes[0] if outcomes else None, Balance(experiment, table)
        )
        self._write_metrics(name, outcomes, events, doubt)

    def _metrics(
        self, columns: dict[str, ColumnProfile], codes: np.ndarray
    ) -> tuple[list[ColumnProfile], list[str], str | None]:
        """Return the likely outcome columns or metric events, and any doubt about the first."""
        wanted, outcomes = self._hints.outcome, roles.outcomes(columns.values())
        if self._events is not None:
            kinds = ColumnProfile("", col.column(self._events, self._shared.event)).levels
            events = roles.metric_events(name for name, _ in kinds.most_common())
            if not events:
                raise InputError("There are only exposures. Give the file of metric events too.")
            if wanted is not None and wanted not in events:
                raise InputError(f"There is no event {wanted!r}. {suggest(wanted, events)}")
            return [], list(dict.fromkeys([wanted or events[0], *events])), None
        if wanted is not None:
            outcome = roles.named(columns, wanted)
            if not outcome.is_numeric:
                raise InputError(
                    f"{outcome.name!r} must hold numbers, TRUE and FALSE, or yes and no."
                )
            return list(dict.fromkeys([outcome, *outcomes])), [], None
        if outcomes:
            return outcomes, [], None
        usable = [column for column in columns.values() if not covariates.unusable(column)]
        numeric = [column for column in usable if column.is_numeric]
        if not numeric:
            raise InputError("No column holds numbers that could be an outcome.")
        best = roles.most_affected(numeric, codes > 0)
        why = "differs most between the arms" if best else "is the last numeric column"
        best = best or numeric[-1]
        doubt = (
            f"No column is named like an outcome, and {best.name!r} is proposed only because it "
            f"{why}. Name the planned one with --outcome: choosing an outcome by its result "
            "raises false alarms."
        )
        return [best], [], doubt

    def _is_sorted(
        self, experiment: Experiment, table: pa.Table, outcomes: list[ColumnProfile]
    ) -> bool:
        try:
            check_order(experiment, table, [outcome.name for outcome in outcomes])
        except InputError:
            self.document.comment("The rows are sorted by arm or outcome: run with --shuffle.")
            self.shuffle = True
            return True
        return False

    def _write_assignment(
        self,
        arms: list[str],
        codes: np.ndarray,
        logged: ColumnProfile | None,
        *,
        is_sorted: bool,
        binary: bool,
    ) -> None:
        document = self.document
        steady = is_sorted or allocation.is_steady(codes, len(arms))
        split = allocation.round_split(codes, len(arms)) if steady else None
        if logged and len(arms) > 2:
            # One column can describe many arms only as the fixed chance of each row's own.
            chances = [logged.numbers[codes == code] for code in range(len(arms))]
            logged = logged if all(np.ptp(own) < 1e-9 for own in chances) else None
        if logged and len(arms) > 2:
            least = min(own[0] for own in chances)
            document.comment(
                f"In the proportions of {logged.name!r}. They must be the planned ones."
            )
            weights = [float(own[0] / least) for own in chances]
            document.set("allocation", dict(zip(arms, weights, strict=True)))
        elif logged:
            document.set("propensity", logged.name, "must be the logged chance of the treatment")
        elif split:
            sizes = " : ".join(f"{size:,}" for size in np.bincount(codes)[:6])
            document.comment(
                f"The arms' sizes ({sizes}{' : …' * (len(arms) > 6)}) suggest these weights. They "
                "must be the planned ones, unchanged for the whole experiment: correct them from "
                'the plan, or remove them and choose the method "subtle".'
            )
            document.set("allocation", dict(zip(arms, split, strict=True)))
        else:
            cause = (
                "fit no round split, so rows may be lost"
                if steady
                else "change along the rows, as in a ramp"
            )
            document.comment(
                f"The arms' shares {cause}. Add the planned `allocation`, or log each row's chance "
                "of the treatment and name that column as `propensity`."
            )
        if (logged or split) and binary:
            document.set("method", "betting", "recommended: exact, and usually decides sooner")
        else:
            needs = ["the assignment chances"] * (not (logged or split))
            needs += ["`bounds` for the outcome"] * (not binary)
            document.set("method", "subtle", f'"betting" is exact, but needs {" and ".join(needs)}')

    def _write_covariates(
        self, columns: dict[str, ColumnProfile], outcome: ColumnProfile | None, balance: Balance
    ) -> None:
        chosen, reasons = covariates.choose(columns.values(), outcome, balance)
        document = self.document
        document.gap()
        document.comment(
            "Keep only what was known before assignment. One covariate measured after treatment "
            "voids the test, and the data cannot always show which those are."
        )
        document.set("covariates", chosen, "" if chosen else "so the only subgroup is everyone")
        if reasons:
            document.comment("Left out:")
        groups: dict[str, list[str]] = {}
        for name, reason in reasons.items():
            groups.setdefault(reason, []).append(name)
        for reason, names in groups.items():
            document.comment(f"{', '.join(names)}: {reason}", indent="  ")
        if suspects := [name for name, why in reasons.items() if covariates.is_suspect(why)]:
            self._notes.append(
                f"Left out because they give away the arm or look measured after treatment: "
                f"{listed(suspects, 12)}."
            )

    def _write_metrics(
        self, name: str, outcomes: list[ColumnProfile], events: list[str], doubt: str | None
    ) -> None:
        document = self.document
        metrics: dict[str, dict[str, object]] = {}
        for outcome in outcomes:
            metrics[outcome.name] = {"outcome": outcome.name}
            if outcome.mentions("churn(ed)?|errors?|crash(es|ed)?|latency|bounced?|cost"):
                metrics[outcome.name]["lower_is_better"] = True
        for event in events:
            metrics[event] = {"event": event, "window": self._window, "aggregate": "any"}
            if value := self._value_of(event):
                summed = {"aggregate": "sum", "value": value}
                metrics[f"{event}_{value.rpartition('.')[2]}"] = metrics[event] | summed
        for index, (metric, settings) in enumerate(list(metrics.items())[: 1 + _OTHER_METRICS]):
            document.gap()
            if index == 0 and doubt:
                document.comment(doubt)
                self._notes.append(doubt)
            if index == 0 and events:
                document.comment(
                    "Set the planned window. A unit counts only once its window has passed."
                )
            if index == 1:
                document.comment(
                    "Other likely metrics. Each one added takes a share of alpha, and with "
                    '"betting" one that is not 0 or 1 needs `bounds = [low, high]`.'
                )
            document.table("experiments", name, "metrics", metric, active=index == 0)
            for key, setting in settings.items():
                document.set(key, setting, active=index == 0)

    def _value_of(self, event: str) -> str | None:
        assert self._events is not None
        own = self._events.filter(arm_codes(self._events, self._shared.event, [event]) == 0)
        worth = "value|amount|revenue|price|total|spend"
        columns = columns_of(own.slice(0, 1000)).values()
        return next((c.name for c in columns if c.mentions(worth) and c.is_numeric), None)
