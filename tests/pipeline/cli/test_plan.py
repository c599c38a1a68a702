import json

import numpy as np
import pytest

from pipeline._cli import main


@pytest.fixture
def export(tmp_path):
    random = np.random.default_rng(0)
    lines = ["arm,zip,age,bought,spend"]
    for row in range(2000):
        arm, bought = "AB"[row % 2], random.random() < (0.2, 0.6)[row % 2]
        outcome = "" if row == 0 else "yes" if bought else "no"
        lines.append(
            f"{arm},0{random.integers(4)},{random.integers(18, 70)},{outcome},{bought * 9}"
        )
    path = tmp_path / "export.csv"
    path.write_text("\n".join(lines))
    return str(path)


def plan(capsys, words, *more):
    status = main(["plan", "--runs", "20", *words.split(), *more])
    return status, *capsys.readouterr()


def test_assumed_rates_give_settings_for_both_methods(capsys):
    status, out, err = plan(capsys, "--base-rate 0.2 --share 0.5 --relative-lift 1.5 --json")
    figures = json.loads(out)
    assert status == 0
    assert figures["lift"] == pytest.approx(0.3)
    assert [entry["method"] for entry in figures["plans"]] == ["subtle", "betting"]
    for entry in figures["plans"]:
        assert f"max_samples = {entry['max_samples']}" in err
        assert entry["power"]["value"] >= 0.8
        assert entry["false_alarms"] is None


def test_unequal_arms_need_more_rows(capsys):
    words = "--base-rate 0.2 --share 1 --lift 0.15 --method betting --covariate-count 1 --json"
    even, uneven = (
        json.loads(plan(capsys, words, "--allocation", split)[1])["plans"][0]["mean_rows"]
        for split in ("50/50", "90/10")
    )
    assert uneven > 1.5 * even


def test_a_minimum_effect_needs_more_rows(capsys):
    words = "--base-rate 0.2 --share 1 --lift 0.4 --method betting --covariate-count 1 --json"
    free, costly = (
        json.loads(plan(capsys, words, "--minimum-effect", cost)[1])["plans"][0]["mean_rows"]
        for cost in ("0", "0.3")
    )
    assert costly > 1.5 * free


def test_a_file_gives_its_control_rate_and_a_false_alarm_rate(capsys, export):
    words = "--outcome bought --arm arm --control a --covariates age,zip --subgroup-by zip"
    status, out, err = plan(
        capsys, f"{words} --share 0.5 --lift 0.3 --method subtle --json", export
    )
    figures = json.loads(out)
    assert status == 0
    assert "Resampling 999 rows. 1 row has no usable outcome. Subgroup: zip in ('0" in err
    assert figures["base_rate"] == pytest.approx(0.2, abs=0.05)
    assert figures["plans"][0]["false_alarms"]["value"] <= 0.1
    assert "A/A false alarms" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Give --base-rate or a FILE"),
        ("--base-rate 0.1", "either --lift"),
        ("--base-rate 10 --lift 0.1", "5% is 0.05"),
        ("--base-rate 0.1 --lift 5", "Lifts are absolute"),
        ("--base-rate 0.1 --lift 0", "cannot be 0"),
        ("--base-rate 0.1 --lift 0.1 --minimum-effect 0.1", "must exceed"),
        ("--base-rate 0.1 --lift nan", "finite"),
        ("--base-rate 0.1 --lift 1e-300", "too many to simulate"),
        ("--base-rate 0.1 --lift 0.1 --allocation A=1", "as in 90/10"),
        ("--base-rate 0.1 --lift 0.1 --outcome y", "needs a FILE"),
        ("FILE --lift 0.1 --outcome bougt", "Did you mean 'bought'"),
        ("FILE --lift 0.1 --outcome arm", "not a number"),
        ("FILE --lift 0.1 --outcome bought --arm arm --control C", "never 'C'"),
        ("FILE --lift 0.1 --outcome spend --method betting", "needs --bounds"),
        ("FILE --lift 0.1 --outcome spend --bounds 9,0", "bounds"),
    ],
)
def test_mistakes_are_named(capsys, export, words, message):
    status, out, err = plan(capsys, "", *(export if w == "FILE" else w for w in words.split()))
    assert (status, out) == (2, "")
    assert message in err
