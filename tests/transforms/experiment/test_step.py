import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from tests.support.analysis import experiment
from transforms import DetectSubgroups, Settings
from transforms._experiment_step import job_failure


def test_a_job_hands_back_that_most_rows_were_dropped():
    rows = [{"arm": "AB"[i % 2], "bought": None if i < 7 else 1} for i in range(10)]
    pipeline = beam.Pipeline(FnApiRunner())
    pipeline | beam.Create(rows) | DetectSubgroups(Settings(experiments=(experiment(),)))
    assert "(7, against 3 used)" in job_failure(pipeline.run())
