"""A warning may come after the finding that it puts in doubt. The finding must then say so."""

from collections.abc import Iterable

from transforms._data.output import Event

# The first release's events carry no doubts, and its warnings do not say whether they are one.
_DOUBTS_OF_FIRST_RELEASE = ("sample_ratio_mismatch", "suspect_covariate")
_SCOPE = ("metric", "treatment")


def in_doubt(event: Event) -> bool:
    return bool(event.get("doubts") or event.get("withheld"))


def casts_doubt(warning: Event, finding: Event) -> bool:
    if warning["type"] != "warning" or warning["experiment"] != finding["experiment"]:
        return False
    if warning.get("doubt"):
        return all(warning.get(name) in (None, finding.get(name)) for name in _SCOPE)
    return "doubts" not in finding and warning["code"] in _DOUBTS_OF_FIRST_RELEASE


def with_doubts(finding: Event, more: Iterable[Event]) -> Event:
    """`finding` with further doubts or warnings, one for each code."""
    doubts = list(finding.get("doubts") or ())
    for doubt in more:
        if all(doubt["code"] != known["code"] for known in doubts):
            doubts.append({"code": doubt["code"], "message": doubt.get("message") or doubt["code"]})
    return finding | {"doubts": doubts} if doubts else finding
