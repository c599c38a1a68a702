"""Whether a column looks fixed before assignment or changed by the treatment.

The data seldom shows which, so this goes mostly by names. Preflight and `subtle init` share it.
"""

import re
from collections.abc import Sequence

from pipeline._preflight.profile import ColumnProfile, words

AFTER = "looks measured after treatment"
BEFORE = (
    "pre|prior|past|prev|previous|baseline|history|historical|last|before|lifetime|since|initial|"
    "first|predicted"
)
_HARMS = (
    "churn(ed|s)?|unsubscri(be[ds]?|ptions?)|unsubs?|opt(ed)? ?outs?|errors?|exceptions?|"
    "crash(es|ed)?|latency|(load|response|wait) time|timeouts?|bounce[ds]?|costs?|refund(ed|s)?|"
    "cancel(s|l?ed|l?ations?)?|complain(ts?|ed)|uninstall(ed|s)?|fail(ed|ures?)|chargebacks?|"
    "abandon(ed|ment)?|downgrade[ds]?|defaulted|deaths?|died|mortality|support tickets?"
)
_UNIT = r"( (\d+ ?[dhw]?|d|days?|weeks?|in|within|rate|count|flag|total|amount|value|usd|eur|ms))*"
# The earlier a pattern, the surer it is that this is what was tested.
OUTCOMES = [
    r"(primary )?(outcome|metric|kpi)s?( .*)?|y|response( att)?|target",
    r"(is |has )?converted",
    r"(.* )?(visit(ed)?|conversions?|convert(ed)?|click(ed)?|purchased?|bought|ordered|success)"
    + _UNIT,
    rf"(.* )?(retention|retained|signed up|sign ?up|subscribed|activated|responded){_UNIT}",
    rf"(.* )?(revenue|spend|spent|sales|amount|order value|outcome|reward|profit|gmv){_UNIT}",
    rf"(.* )?({_HARMS}){_UNIT}",
    r"y \d+",
]
_LATER = (
    # A change event's new row is called payload.after.
    "post|(?<!payload )after|final|follow ?up|sum|total|duration|elapsed|cens(ored)?|dropout|"
    "withdrew|off ?(trt|treatment)|completed|opened|refund(ed|s)?|cancell?ed|unsubscribed"
)
_ACTIVITY = (
    "seconds|minutes|hours|^days$|time|sessions|visits|views|page ?views|pages|clicks|events|"
    "orders|purchases|items|cart|basket|scrolls?|score|rating|engagement|status|result|seen|saw|"
    "exposure|exposed|delivered|received|uptake|complied"
)
_SHOWN = (
    "url|path|page|screen|title|creative|banner|template|message|copy|price|offer|coupon|promo|"
    "discount|arms?|variant|variation|treatment|rule|bucket"
)
_ATTRIBUTES = (
    "country|countries|market|region|state|city|geo|locale|language|platform|device|os|browser|"
    "age|gender|sex|tenure|cohort|strat(um|a)|segment|store|site|school|new user"
)


def is_named_as_outcome(column: ColumnProfile) -> bool:
    named = any(map(column.is_called, OUTCOMES))
    # Whatever follows it, `outcome.` says more than a word such as "first" does.
    return named and (column.words.startswith("outcome") or not column.mentions(BEFORE))


def is_harm(name: str) -> bool:
    """Whether less of an outcome or an event with this name is better."""
    return bool(re.search(rf"(?<!no )(?<!not )\b({_HARMS})\b(?! free)", words(name)))


def is_attribute(column: ColumnProfile) -> bool:
    """Whether it is named like something that a unit brings along."""
    return column.mentions(f"{_ATTRIBUTES}|{BEFORE}")


def tells_what_was_shown(column: ColumnProfile) -> bool:
    """Whether it may follow from the arm, as a page's address does."""
    return column.mentions(_SHOWN)


def is_activity(column: ColumnProfile) -> bool:
    """Whether, if the arms differ in it, the treatment is the likely cause."""
    return column.mentions(f"{_ACTIVITY}|{_SHOWN}") and not is_attribute(column)


def after_treatment(column: ColumnProfile, outcomes: Sequence[ColumnProfile]) -> str | None:
    """Why a column looks measured after treatment, whether or not the arms differ in it."""
    if is_named_as_outcome(column):
        return "named like an outcome"
    for outcome in outcomes:
        if _follows_from(column, outcome):
            return f"{AFTER}: it has a value only where {outcome.name!r} does"
    if column.mentions(BEFORE):
        return None
    for outcome in outcomes:
        if _is_later_measurement(column, outcome):
            return f"{AFTER}: it is named like {outcome.name!r}, with a later number"
    return f"{AFTER}, to judge by its name" if column.mentions(_LATER) else None


def _follows_from(column: ColumnProfile, outcome: ColumnProfile) -> bool:
    """Whether the column is empty or 0 wherever the outcome is, beyond what chance allows."""
    given = column.has_value & (column.numbers != 0)
    nothing = outcome.numbers == 0 if (outcome.numbers == 0).any() else ~outcome.has_value
    return bool(given.mean() * nothing.sum() >= 20 and not (given & nothing).any())


def _is_later_measurement(column: ColumnProfile, outcome: ColumnProfile) -> bool:
    own, other = (re.fullmatch(r"(\D{2,}) (\d{1,9})", each.words) for each in (column, outcome))
    return bool(own and other and own[1] == other[1] and int(own[2]) >= int(other[2]))
