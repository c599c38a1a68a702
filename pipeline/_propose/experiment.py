"""Writes one experiment, with the reason for each choice."""

from pipeline._preflight.arms import check_order, listed
from pipeline._preflight.balance import Balance
from pipeline._preflight.profile import ColumnProfile, columns_of
from pipeline._preflight.totals import refuse_totals
from pipeline._propose import covariates, metrics, roles
from pipeline._propose.arms import Rows
from pipeline._propose.assignment import Assignment
from pipeline._propose.layout import Found, Layout
from pipeline._propose.toml import Document
from subtle._errors import InputError
from transforms._settings import MAX_COVARIATES

_OTHER_METRICS = 8


class Draft:
    """Making one does all the guessing, and raises InputError if there is nothing to test."""

    def __init__(self, found: Found, layout: Layout) -> None:
        self.name, self._arms, self._layout = found.name, found.arms, layout
        self.notes: list[str] = []
        self.questions: list[str] = []
        shared = layout.input
        # Days that were assigned whole have one arm each, and are no phases.
        time = shared.time if shared.time != shared.unit else None
        self._rows = rows = Rows(found.table, found.arms, shared.unit, time)
        taken = [shared.experiment, shared.unit, shared.time, found.arms.field, shared.event_id]
        taken += [shared.event] if layout.events is not None else []
        columns = {name: column for name, column in rows.columns.items() if name not in taken}
        if layout.events is not None or shared.experiment:
            # These belong to other events or other experiments.
            columns = {name: column for name, column in columns.items() if column.filled}
        logged = roles.propensity(columns)
        columns.pop(logged.name if logged else "", None)
        experiment = found.arms.experiment(logged.name if logged else None)
        if layout.events is None:
            refuse_totals(rows.columns, rows.codes)
        self._note_crossovers()
        self._metrics = self._propose_metrics(columns)
        outcomes = [
            columns.pop(name)
            for each in self._metrics
            if each.active and (name := each.settings.get("outcome"))
        ]
        self.is_sorted = False
        if not layout.live and not any(
            "aggregate" in each.settings for each in self._metrics if each.active
        ):
            try:
                check_order(experiment, rows.table, [outcome.name for outcome in outcomes])
            except InputError:
                self.is_sorted = True
        balance = Balance(experiment, rows.table)
        candidates = {each.settings.get("outcome") for each in self._metrics}
        rest = (column for column in columns.values() if column.name not in candidates)
        self._choice = covariates.choose(rest, outcomes, balance, self._barred(columns))
        self._choice.left_out |= {n: "may be an outcome" for n in columns if n in candidates}
        splitting = self._choice.splitting
        most = max(splitting, key=lambda name: splitting[name].difference, default=None)
        self._assignment = Assignment(
            found.arms.names,
            rows,
            logged,
            (columns[most], layout.sql(most)) if most else None,
            is_sorted=self.is_sorted,
        )

    def _note_crossovers(self) -> None:
        every, unit = columns_of(self._rows.every), self._layout.input.unit
        if unit and metrics.varies_within(every[self._arms.field], every[unit], 0.05):
            self.notes.append(
                f"Many values of {unit!r} come in several arms, and each counts in its first. If "
                "the rows hold several experiments, set input.experiment. If something else was "
                "assigned, name it with --unit."
            )

    def _propose_metrics(self, columns: dict[str, ColumnProfile]) -> list[metrics.Proposed]:
        layout = self._layout
        window = "24h" if layout.live or layout.times is None else metrics.window(layout.times)
        if layout.events is not None:
            return metrics.of_events(layout.events, layout.input.event, window, layout.hints)
        # A lookup is from before the experiment, whatever its columns are called.
        own = {name: column for name, column in columns.items() if name not in layout.looked_up}
        chosen, others = metrics.outcome_columns(own, layout.hints)
        every, proposed = columns_of(self._rows.every), []
        unit = every.get(layout.input.unit or "")
        if layout.live and layout.input.time is None:
            unit = None  # a stream's rows can be combined only within a window
        for column in (*chosen, *others):
            active = column in chosen
            proposed.append(
                metrics.of_column(
                    every[column.name], unit, active=active, is_cluster=layout.is_cluster
                )
            )
            if layout.live and "aggregate" in proposed[-1].settings:
                proposed[-1].settings["window"] = window
        return proposed

    def _barred(self, columns: dict[str, ColumnProfile]) -> dict[str, str]:
        """The columns that no rule may use, whatever their values."""
        layout = self._layout
        barred: dict[str, str] = {}
        recipe = layout.hints.recipe
        own = {name for table in layout.tables if table.recipe.name for name in table.shape.sql}
        if layout.is_cluster:
            every = columns_of(self._rows.every)
            unit = every[str(layout.input.unit)]
            varying = (name for name in columns if metrics.varies_within(every[name], unit, 0.2))
            barred |= dict.fromkeys(
                varying, f"varies within a {unit.name!r}, so it describes no unit"
            )
        foreign = (name for name in own if not recipe.offers(name))
        barred |= dict.fromkeys(
            foreign, f"not known to describe the unit in {recipe.title}'s events"
        )
        return barred

    def write(self, document: Document) -> None:
        document.gap()
        document.table("experiments", self.name)
        self._write_arms(document)
        self._write_period(document)
        self._assignment.write(document)
        self.notes += filter(None, [self._assignment.note])
        needs = ["the assignment chances"] * (not self._assignment.is_known)
        active = [each for each in self._metrics if each.active] or self._metrics
        needs += ["`bounds` for the outcome"] * (not all(each.bounded for each in active))
        if needs:
            document.set("method", "subtle", f'"betting" is exact, but needs {" and ".join(needs)}')
        else:
            document.set("method", "betting", "recommended: exact, and usually decides sooner")
        document.set("direction", "benefit", '"harm" looks for a subgroup that is hurt; or "both"')
        self._write_covariates(document)
        self._write_watch(document)
        self._assignment.write_splits(document, self.name)
        self._write_metrics(document)

    def _ask(self, document: Document, question: str) -> None:
        document.comment(question)
        self.questions.append(question)

    def _write_arms(self, document: Document) -> None:
        arms = self._arms
        control, *treatments = arms.names
        document.set("arm", arms.field)
        if arms.control_is == "unknown":
            self._ask(document, "Which arm is the control? Uncomment it, or pass --control.")
            for name in arms.names[:10]:
                document.set("control", name, active=False)
        else:
            guessed = arms.control_is == "lowest"
            document.set("control", control, "only because its number is the lowest" * guessed)
            document.set("treatments", treatments, "they share alpha" * (len(treatments) > 1))
            self.notes += [
                f"Nothing marks a control, so {control!r} is a guess: see --control."
            ] * guessed
        if arms.ignored:
            document.set("ignored_arms", arms.ignored, "taken to be outside the experiment")
        if named := [name for name in arms.ignored if name]:
            self.notes.append(f"Rows where {arms.field!r} is {listed(named)} are passed over.")
        if self.is_sorted:
            document.comment("The rows are sorted by arm or outcome: run with --shuffle.")

    def _write_period(self, document: Document) -> None:
        for key, moment, side in (
            ("start", self._rows.start, "before"),
            ("end", self._rows.end, "after"),
        ):
            if moment is not None:
                document.set(key, moment, f"{side} this, there was nothing to compare")
                self.notes.append(
                    f"Rows {side} {moment:%Y-%m-%d %H:%M} UTC have one arm: see `{key}`."
                )

    def _write_covariates(self, document: Document) -> None:
        choice, layout = self._choice, self._layout
        document.gap()
        document.comment(
            "Keep only what was known before assignment. One covariate measured after treatment "
            "voids the test, and the data cannot always show which those are."
        )
        chosen = choice.covariates
        document.set("covariates", chosen, "" if chosen else "so the only subgroup is everyone")
        unusable = {
            name: why for table in layout.tables for name, why in table.shape.unusable.items()
        }
        groups: dict[str, list[str]] = {}
        for name, reason in (choice.left_out | unusable).items():
            groups.setdefault(reason, []).append(name)
        if groups:
            document.comment("Left out:")
        for reason, names in groups.items():
            document.comment(f"{', '.join(names)}: {reason}", indent="  ")
        if choice.suspects:
            self.notes.append(
                "Left out because they give away the arm or look measured after treatment: "
                f"{listed(choice.suspects, 12)}."
            )

    def _write_watch(self, document: Document) -> None:
        choice, columns = self._choice, self._rows.columns
        known = [name for name in self._layout.hints.recipe.watch if name in columns]
        for name, found in choice.splitting.items():
            document.comment(f"{name} {found}, as if the split differed by it.")
        if choice.splitting:
            document.comment(
                "Once `splits` explain that, these may be covariates. Move one to "
                "`after_treatment` only if the treatment can change it."
            )
            self.notes.append(
                f"The arms differ in {listed(choice.splitting)}, which is watched. If the "
                "treatment can change it, move it from `watch` to `after_treatment`."
            )
        for name in choice.clusters:
            note = (
                f"Rows with the same {name!r} have the same arm, so a run withholds its findings "
                "until that is the unit. If it only follows from the arm, move it from `watch` to "
                "`after_treatment`."
            )
            document.comment(note)
            self.notes.append(note)
        if watch := list(dict.fromkeys([*choice.clusters, *choice.splitting, *known])):
            document.set("watch", watch[:MAX_COVARIATES], "checked like covariates, but in no rule")
        plain = [
            name
            for name in choice.affected
            if name not in watch and not any(name in t.shape.derived for t in self._layout.tables)
        ]
        if plain and not self._layout.live:
            document.set("after_treatment", plain, "the arms may differ in these")

    def _write_metrics(self, document: Document) -> None:
        active = sum(each.active for each in self._metrics)
        for index, metric in enumerate(self._metrics[: active + _OTHER_METRICS]):
            document.gap()
            if index == 0 and not active:
                names = listed((each.name for each in self._metrics), 12)
                self._ask(
                    document,
                    f"Which outcome was planned? No name singles one out among {names}. Uncomment "
                    "its metric, or better, pass --outcome: the others can then be covariates. "
                    "Choosing an outcome by its result raises false alarms.",
                )
            elif index == 0 and active > 1:
                document.comment(
                    "These look equally likely, and share alpha. Keep the planned ones."
                )
            elif index == active:
                document.comment(
                    "Other likely metrics. Each one added takes a share of alpha, and with "
                    '"betting" one that is not 0 or 1 needs `bounds = [low, high]`.'
                )
            if index == 0 and "window" in metric.settings:
                document.comment(
                    "Set the planned window. A unit counts only once its window has passed."
                )
            document.table("experiments", self.name, "metrics", metric.name, active=metric.active)
            for key, value in (metric.settings | metric.offers).items():
                is_set = metric.active and key in metric.settings
                document.set(key, value, metric.remarks.get(key, ""), active=is_set)
            self.notes += metric.notes * metric.active
            if metric.active and metric.settings["lower_is_better"]:
                self.notes.append(
                    f"Less of {metric.name!r} counts as the benefit: see `lower_is_better`."
                )
