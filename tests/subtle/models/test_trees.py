import subprocess
import sys

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor

from subtle import SubgroupTest
from subtle._models.trees import Trees
from tests.support.subgroup import METHODS, feed, messy


def test_the_arrays_predict_what_the_forest_does():
    random = np.random.default_rng(0)
    x, fresh = random.normal(size=(2, 500, 4)).round(1)  # rounded, so that rows meet thresholds
    forest = RandomForestRegressor(7, random_state=0).fit(x, x[:, 0] * x[:, 1])
    np.testing.assert_allclose(Trees.of(forest).predict(fresh), forest.predict(fresh), atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_estimator_finds_the_subgroup(method):
    test = SubgroupTest(method=method, estimator="scikit-learn", refit_growth=2)
    assert "country" in feed(test, messy(4000, 0.2)).rule.text


def test_stored_forests_score_rows_without_scikit_learn(tmp_path):
    test = SubgroupTest(estimator="scikit-learn")
    feed(test, messy(340, 0.2), 0, 320)
    (tmp_path / "test").write_bytes(test.to_bytes())
    code = (
        "import sys; sys.modules['sklearn'] = None\n"
        "from subtle import SubgroupTest; from tests.support.subgroup import feed, messy\n"
        "test = SubgroupTest.from_bytes(open(sys.argv[1], 'rb').read())\n"
        "print(feed(test, messy(340, 0.2), 320).log_statistic)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "test"])
    assert float(printed) == feed(test, messy(340, 0.2), 320).log_statistic != 0
