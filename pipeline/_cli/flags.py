"""The flags that describe an experiment, or adjust a configuration."""

import argparse
import difflib
from dataclasses import replace
from typing import Any

from pipeline._config import load_settings
from subtle._errors import InputError, suggest
from transforms._settings import Experiment, Input, Metric, Settings

_DESCRIBING = (
    *("arm", "control", "outcome", "covariates", "treatment", "allocation"),
    *("propensity", "bounds", "name", "missing", "aggregate", "watch"),
)
_TEST = (
    *("method", "direction", "alpha", "batch_size", "initial_size", "max_samples"),
    *("seed", "estimator"),
)
_INPUT = ("unit", "encoding", "delimiter", "decimal", "sheet")


def add_experiment_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("one experiment, in place of --config").add_argument
    add("--arm", metavar="COL", help="the column that holds the arm")
    add("--control", metavar="ARM", help="the control arm")
    add("--outcome", action="append", metavar="COL", help="the outcome's column, repeatable")
    add("--covariates", metavar="A,B,C", help="columns, known before treatment, to form subgroups")
    add("--treatment", action="append", metavar="ARM", help="repeatable (default: all other arms)")
    add(
        "--allocation",
        action="append",
        metavar="ARM=WEIGHT",
        help="the planned split, for each arm",
    )
    add("--propensity", metavar="COL", help="the column with each row's chance of the treatment")
    add(
        "--bounds",
        metavar="LO,HI",
        help="the outcome's range; write --bounds=-5,5 if LO is below 0",
    )
    add("--missing", type=float, metavar="X", help="what a blank outcome stands for, such as 0")
    add(
        "--aggregate",
        choices=["any", "count", "sum", "mean"],
        help="combine each --unit's rows, in place of using its first",
    )
    add("--watch", metavar="A,B,C", help="columns to check for balance that no rule may use")
    add("--name", help="the experiment's name in the output (default: experiment)")
    add = parser.add_argument_group("the test, which also override --config").add_argument
    add("--unit", metavar="COL", help="the column of user ids; a repeated id counts once")
    add("--method", choices=["subtle", "betting"], help="(default: subtle)")
    add("--direction", choices=["benefit", "harm", "both"], help="(default: benefit)")
    add("--alpha", type=float, metavar="A", help="the chance of any false alarm (default: 0.05)")
    add("--batch-size", type=int, metavar="M", help="rows between looks (default: 20)")
    add("--initial-size", type=int, metavar="L", help="rows that only train the first model")
    add("--max-samples", type=int, metavar="N", help="end as inconclusive after this many rows")
    add(
        "--minimum-effect",
        type=float,
        metavar="X",
        help="the cost of treating one unit, in the outcome's unit (default: 0)",
    )
    add("--after-treatment", metavar="A,B", help="columns that the treatment can change")
    add("--estimator", choices=["built-in", "scikit-learn"], help="(default: built-in)")
    add("--seed", type=int, metavar="S", help="for the forests and --shuffle (default: 0)")
    add_file_flags(parser)


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("files, where they do not say").add_argument
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--delimiter", metavar="CHAR", help="the character between cells")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def settings_from(arguments: argparse.Namespace) -> Settings:
    test, fields = _given(arguments, _TEST), _given(arguments, _INPUT)
    if arguments.after_treatment is not None:
        test["after_treatment"] = _names(arguments.after_treatment)
    if arguments.config is None:
        if arguments.aggregate and not arguments.unit:
            raise InputError("--aggregate needs --unit, the column that says whose each row is.")
        return Settings(experiments=(_experiment(arguments, test),), input=Input(**fields))
    for name in _given(arguments, _DESCRIBING):
        raise InputError(f"--{name} cannot go with --config. Set it in {arguments.config}.")
    settings = load_settings(arguments.config)
    each = _given(arguments, ("minimum_effect",))
    experiments = tuple(
        replace(e, metrics=tuple(replace(metric, **each) for metric in e.metrics), **test)
        for e in settings.experiments
    )
    return replace(settings, experiments=experiments, input=replace(settings.input, **fields))


def check_beam_arguments(rest: list[str], flags: list[str], *, local: bool) -> None:
    """Beam would drop a mistyped flag with no more than a log line."""
    if not rest:
        return
    from apache_beam.options.pipeline_options import PipelineOptions

    parser = argparse.ArgumentParser(allow_abbrev=False, conflict_handler="resolve", add_help=False)
    for options in PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    for word in parser.parse_known_args(rest)[1]:
        flag = word.partition("=")[0]
        # A cluster may know options that Beam's Python SDK does not.
        if local or difflib.get_close_matches(flag, flags, cutoff=0.8):
            if not flag.startswith("-"):
                raise InputError(
                    f"Unexpected argument {flag!r}. Put the inputs together, and quote a value "
                    "that has spaces."
                )
            beam_flags = {f"--{name}" for name in PipelineOptions([]).get_all_options()}
            known = flags if difflib.get_close_matches(flag, flags) else [*flags, *beam_flags]
            raise InputError(f"Unknown option {flag}. {suggest(flag, known)}")


def _given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _experiment(arguments: argparse.Namespace, test: dict[str, Any]) -> Experiment:
    needed = [name for name in ("arm", "control", "outcome") if getattr(arguments, name) is None]
    if needed:
        raise InputError(
            f"Give --config, or describe the experiment: --{', --'.join(needed)} "
            f"{'is' if len(needed) == 1 else 'are'} missing. `subtle init FILE` proposes a "
            "configuration."
        )
    bounds = parse_bounds(arguments.bounds) if arguments.bounds else None
    each = _given(arguments, ("missing", "aggregate", "minimum_effect"))
    return Experiment(
        name=arguments.name or "experiment",
        arm=arguments.arm,
        control=arguments.control,
        metrics=tuple(
            Metric(name=name, outcome=name, bounds=bounds, **each) for name in arguments.outcome
        ),
        treatments=tuple(arguments.treatment or ()),
        allocation=_allocation(arguments.allocation) if arguments.allocation else None,
        propensity=arguments.propensity,
        covariates=_names(arguments.covariates),
        watch=_names(arguments.watch),
        **test,
    )


def _names(text: str | None) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, (text or "").split(","))))


def parse_bounds(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--bounds takes two numbers, as in 0,500, not {text!r}.") from None
    return low, high


def _allocation(pairs: list[str]) -> dict[str, float]:
    weights = {}
    for pair in pairs:
        arm, _, weight = pair.rpartition("=")
        try:
            if not arm or ("=" in arm and "," in arm) or arm in weights:
                raise ValueError
            weights[arm] = float(weight)
        except ValueError:
            raise InputError(
                f"--allocation takes ARM=WEIGHT once for each arm, as in --allocation A=0.5 "
                f"--allocation B=0.5, not {pair!r}."
            ) from None
    return weights
