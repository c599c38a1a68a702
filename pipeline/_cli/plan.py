"""Simulate an experiment before it starts: power, stopping times, max_samples and τ²."""

import argparse
import dataclasses
import json
import math
from typing import TYPE_CHECKING

from pipeline._cli.flags import add_file_flags, parse_bounds
from pipeline._terminal import say
from subtle._errors import InputError, suggest

if TYPE_CHECKING:
    from subtle._planning import Method, Plan, Population, Rate, Scenario

EXAMPLES = """\
subtle plan --base-rate 0.10 --share 0.3 --lift 0.05
subtle plan --base-rate 0.04 --relative-lift 0.5 --allocation 90/10 --power 0.9
subtle plan history.csv --outcome converted --covariates age,country --lift 0.05
"""

_READING = ("encoding", "delimiter", "decimal", "sheet")
_FILE_ONLY = ("outcome", "covariates", "subgroup_by", "arm", "control", "bounds", *_READING)
_ASSUMED_ONLY = ("base_rate", "covariate_count")
_MOST_RUNS = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="past rows to resample")
    add = parser.add_argument_group("the effect to find").add_argument
    add("--share", type=float, default=0.3, metavar="S", help="the subgroup's size (default: 0.3)")
    add("--lift", type=float, metavar="L", help="inside it, in the outcome's unit; below 0 is harm")
    add("--relative-lift", type=float, metavar="R", help="the same, as a part of the base rate")
    add("--outside-lift", type=float, default=0.0, metavar="L", help="for the rest (default: 0)")
    add = parser.add_argument_group("without a file").add_argument
    add("--base-rate", type=float, metavar="P", help="the conversion rate under control")
    add("--covariate-count", type=int, metavar="N", help="columns to search (default: 5)")
    add = parser.add_argument_group("with a file").add_argument
    add("--outcome", metavar="COL", help="the outcome's column")
    add("--covariates", metavar="A,B,C", help="the columns that the experiment will search")
    add("--subgroup-by", metavar="COL", help="the covariate to plant the effect on")
    add("--arm", metavar="COL", help="with --control, use only that arm's rows")
    add("--control", metavar="ARM", help="the arm to keep")
    add("--bounds", metavar="LO,HI", help="cap the outcome; betting needs this unless it is 0/1")
    add_file_flags(parser)
    add = parser.add_argument_group("the test and the simulation").add_argument
    add("--allocation", default="50/50", metavar="C/T", help="control/treatment (default: 50/50)")
    add("--method", choices=["subtle", "betting"], help="(default: each that applies)")
    add(
        "--minimum-effect",
        type=float,
        default=0.0,
        metavar="M",
        help="the cost of treating a unit, which the lift must exceed (default: 0)",
    )
    add("--alpha", type=float, default=0.05, metavar="A", help="(default: 0.05)")
    add("--power", type=float, default=0.8, metavar="P", help="to reach (default: 0.8)")
    add("--max-samples", type=int, metavar="N", help="the most rows that you can have")
    add("--runs", type=int, default=200, metavar="N", help="experiments to simulate (default: 200)")
    add("--seed", type=int, default=0, metavar="S", help="(default: 0)")
    add("--json", action="store_true", help="also write the figures to standard output")


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    treated_share = _treated_share(arguments.allocation)

    from tqdm import tqdm

    from subtle._planning import MOST_ROWS, Scenario, choose_horizon, make_plan

    if arguments.max_samples is not None and not 320 <= arguments.max_samples <= MOST_ROWS:
        raise InputError(f"--max-samples must be from 320 to {MOST_ROWS:,}.")
    population = _population(arguments)
    lift = arguments.lift
    scenario = Scenario(
        population=population,
        lift=arguments.relative_lift * abs(population.base_rate) if lift is None else lift,
        outside_lift=arguments.outside_lift,
        treated_share=treated_share,
        alpha=arguments.alpha,
        minimum_effect=arguments.minimum_effect,
        bounds=parse_bounds(arguments.bounds) if arguments.bounds else None,
    )
    methods = _methods(arguments.method, scenario)
    horizon = choose_horizon(scenario, arguments.max_samples)
    say(_describe(scenario))
    null_runs = arguments.runs if arguments.file else 0
    total = len(methods) * (arguments.runs + null_runs)
    with tqdm(total=total, desc="Simulating", unit=" runs", leave=False, disable=None) as bar:
        plans = [
            make_plan(
                scenario,
                method,
                power=arguments.power,
                horizon=horizon,
                runs=arguments.runs,
                seed=arguments.seed,
                null_runs=null_runs,
                on_run=bar.update,
            )
            for method in methods
        ]
    for plan in plans:
        say(_report(plan, arguments.power, horizon, arguments.alpha))
    if arguments.json:
        assumed = {"base_rate": population.base_rate, "share": population.share}
        assumed |= {"lift": scenario.lift, "runs": arguments.runs, "horizon": horizon}
        print(json.dumps({**assumed, "plans": [dataclasses.asdict(plan) for plan in plans]}))
    return 0


def _check(arguments: argparse.Namespace) -> None:
    for name in _ASSUMED_ONLY if arguments.file else _FILE_ONLY:
        if getattr(arguments, name) is not None:
            clash = "cannot go with a file" if arguments.file else "needs a FILE"
            raise InputError(f"{_flag(name)} {clash}.")
    if arguments.file is None and arguments.base_rate is None:
        raise InputError(
            "Give --base-rate or a FILE of past rows, as in: "
            "subtle plan --base-rate 0.10 --share 0.3 --lift 0.05"
        )
    if arguments.file and arguments.outcome is None:
        raise InputError("Name the file's outcome column with --outcome.")
    if (arguments.arm is None) != (arguments.control is None):
        raise InputError("--arm and --control go together.")
    if (arguments.lift is None) == (arguments.relative_lift is None):
        raise InputError(
            "Give the smallest effect worth finding, as either --lift (0.02 is two percentage "
            "points) or --relative-lift (0.2 is a fifth of the base rate)."
        )
    for name in ("lift", "relative_lift", "outside_lift"):
        if not math.isfinite(getattr(arguments, name) or 0):
            raise InputError(f"{_flag(name)} must be a finite number.")
    if not 0 <= arguments.minimum_effect < math.inf:
        raise InputError("--minimum-effect must be a finite number, 0 or above.")
    for name in ("base_rate", "share", "alpha", "power"):
        value = getattr(arguments, name)
        if value is not None and not (0 < value < 1 or (name, value) == ("share", 1)):
            raise InputError(f"{_flag(name)} must lie between 0 and 1 (5% is 0.05), not {value:g}.")
    limits = {"runs": (20, _MOST_RUNS), "covariate_count": (1, 200), "seed": (0, 2**63)}
    for name, (low, high) in limits.items():
        value = getattr(arguments, name)
        if value is not None and not low <= value <= high:
            raise InputError(f"{_flag(name)} must be from {low} to {high:,}, not {value}.")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _treated_share(allocation: str) -> float:
    try:
        weights = [float(weight) for weight in allocation.replace(":", "/").split("/")]
        share = weights[-1] / sum(weights) if len(weights) == 2 else float(allocation)
        if 0 < share < 1 and min(weights) > 0:
            return share
    except (ValueError, ZeroDivisionError):
        pass
    raise InputError(
        "--allocation takes control/treatment, as in 90/10, or the treated share, as in 0.1, "
        f"not {allocation!r}."
    )


def _population(arguments: argparse.Namespace) -> "Population":
    from subtle._planning import Assumed, History

    if arguments.file is None:
        return Assumed(arguments.base_rate, arguments.share, arguments.covariate_count or 5)

    from pipeline._cli.history import read_history
    from transforms._settings import Input

    names = [name.strip() for name in (arguments.covariates or "").split(",") if name.strip()]
    if arguments.subgroup_by not in (None, *names):
        hint = suggest(arguments.subgroup_by, names)
        raise InputError(f"--subgroup-by must be one of --covariates. {hint}".strip())
    if arguments.outcome in names:
        raise InputError(f"{arguments.outcome!r} cannot be both the outcome and a covariate.")
    reading = Input(**{name: getattr(arguments, name) for name in _READING})
    covariates, outcome, notes = read_history(
        arguments.file, reading, arguments.outcome, names, arguments.arm, arguments.control
    )
    history = History(covariates, outcome, arguments.share, arguments.subgroup_by)
    say(" ".join([f"Resampling {history.rows:,} rows.", *notes, f"Subgroup: {history.subgroup}"]))
    return history


def _methods(asked: "Method | None", scenario: "Scenario") -> "list[Method]":
    bounded = scenario.population.binary or scenario.bounds is not None
    if asked == "betting" and not bounded:
        raise InputError("The outcome is not always 0 or 1, so betting needs --bounds LO,HI.")
    return [asked] if asked else ["subtle", "betting"] if bounded else ["subtle"]


def _describe(scenario: "Scenario") -> str:
    population = scenario.population
    style = ".2%" if population.binary else ".4g"
    before, after = population.base_rate, population.base_rate + scenario.lift
    minimum = scenario.minimum_effect
    rest = f"by {scenario.outside_lift:+{style}}" if scenario.outside_lift else "not at all"
    return (
        f"For {population.share:.0%} of users the treatment moves the outcome from "
        f"{before:{style}} to {after:{style}}"
        + (f", and for the rest {rest}" if population.share < 1 else "")
        + f".\n{scenario.treated_share:.0%} are treated, and alpha is {scenario.alpha:g}."
        + (f" The minimum effect is {minimum:{style}}." if minimum else "")
        + (" The test looks for harm." if scenario.lift < 0 else "")
    )


def _report(plan: "Plan", power: float, horizon: int, alpha: float) -> str:
    advice = f"max_samples = {plan.max_samples}"
    if plan.max_samples is None:
        advice = f"{power:.0%} power is out of reach within {horizon:,} rows"
    quartiles = [f"{rows:,}" if rows else f"over {horizon:,}" for rows in plan.stopping_quartiles]
    lines = {
        "recommended": advice,
        "": plan.mixture_variance and f"mixture_variance = {plan.mixture_variance:g}",
        "power": _rate(plan.power),
        "power by rows": ", ".join(f"{p:.0%} at {n:,}" for n, p in plan.power_by_rows.items()),
        "rows to reject": "a quarter by {}, half by {}, three quarters by {}".format(*quartiles),
        "mean rows used": f"{plan.mean_rows:,.0f}",
        "A/A false alarms": plan.false_alarms and _rate(plan.false_alarms),
    }
    if plan.false_alarms and plan.false_alarms.lower > alpha:
        lines["warning"] = "that is above alpha; cap the outcome with --bounds and use betting"
    body = "\n".join(f"  {name:<18}{value}" for name, value in lines.items() if value)
    return f"\nMethod {plan.method}\n{body}"


def _rate(rate: "Rate") -> str:
    return f"{rate.value:.1%} (95% interval {rate.lower:.1%} to {rate.upper:.1%})"
