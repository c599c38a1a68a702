"""Recommendations and doubts with plausible values, for tests of what people read."""

from typing import Any

from subtle import Rule
from tests.support.events import event

_IN, _OUT = {"include": True, "share": 0.3}, {"include": False, "share": 0.7}
_SPLIT = {"covariate": "age", "label": "age > 34", "test": "above", "threshold": 34}
ADVISED = Rule(_SPLIT | {"missing": "outside", "yes": _IN, "no": _OUT}, 0.3, 2).to_dict()
DOUBT = {"code": "uneven_split", "message": "The split differs where market = 'home'."}


def lift(value: float, margin: float = 0.01, **more: Any) -> dict[str, Any]:
    return {"n": 9000, "lift": value, "lower": value - margin, "upper": value + margin, **more}


def advice(action: str = "rule", **changes: Any) -> dict[str, Any]:
    ships = action in ("rule", "everyone")
    overall = -0.03 if action == "nobody" else 0.008
    means = {"control_mean": 0.2, "treatment_mean": 0.2 + overall}
    fields = {
        "arm": "variant",
        "log_statistic": 3.2 if ships else 0.5,
        "action": action,
        "proven": ships,
        "rows": 10_000 if ships else 2000,
        "rule": ADVISED if action == "rule" else None,
        "overall": lift(overall, **means, relative=lift(overall * 5, 0.05)),
        "over_control": lift(0.05) if ships else None,
        "over_everyone": lift(0.042) if action == "rule" else None,
        "segments": [
            lift(0.17, 0.04, text="age > 34", covariate="age", share=0.3),
            lift(-0.06, 0.03, text="age <= 34", covariate="age", share=0.7),
            lift(0.02, 0.03, text="visits > 2", covariate="visits", share=0.5),
            lift(-0.01, 0.03, text="visits <= 2", covariate="visits", share=0.5),
        ],
        "doubts": [],
        "binary": True,
        "minimum_effect": 0.0,
        "final": False,
        "alert": ships,
    }
    return event("recommendation", **fields | changes)


def doubt_warning(**changes: Any) -> dict[str, Any]:
    return event("warning", doubt=True, **DOUBT | changes)
