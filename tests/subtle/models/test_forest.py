from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

from subtle._models.bins import BINS, fit_bins, rank_levels, varying
from subtle._models.forest import Shape, fit_forest

SHAPE = Shape(trees=16, max_leaves=24, min_leaf=5, max_rows=2048, feature_share=0.5)


def binned(values, categorical=False, target=None):
    values = np.asarray(values, np.float32)
    target = np.zeros(values.shape[1]) if target is None else target
    return fit_bins(values, np.full(len(values), categorical), target, target)


def problem(rows, features=3, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(features, rows)).astype(np.float32)
    return x, np.sin(2 * x[0]) + (x[1] > 0) * x[2] + random.normal(size=rows)


@given(st.lists(st.floats(width=32, allow_infinity=False), min_size=2, max_size=200))
def test_bins_keep_order_and_set_missing_apart(values):
    binner, bins = binned([values])
    values = np.array(values, np.float32)
    known = ~np.isnan(values)
    distinct = len(np.unique(values[known]))
    assert len(bins) == (distinct + (~known).any() > 1)
    for feature in bins:
        assert ((feature == 0) == ~known).all() and feature.max() < BINS
        assert (np.diff(feature[known][values[known].argsort()].astype(int)) >= 0).all()
        assert distinct >= BINS or len(np.unique(feature[known])) == distinct
    np.testing.assert_array_equal(binner.transform(values[None]), bins)


@given(st.lists(st.sampled_from([np.nan, -1, 0, 1, 2, 5])), st.integers(1, 5), st.integers(1, 3))
def test_levels_are_ranked_by_their_rows_and_then_by_their_codes(codes, most, least):
    counts, ranks = rank_levels(np.array(codes, np.float32), most, least)
    rows = Counter(code for code in codes if code >= 0)
    common = sorted((code for code in rows if rows[code] >= least), key=lambda c: (-rows[c], c))
    expected = {code: rank for rank, code in enumerate(common[:most], 2)}
    levels = range(max(rows, default=-1) + 1)
    assert counts.tolist() == [rows[code] for code in levels]
    assert ranks.tolist() == [expected.get(code, 1) for code in levels]


def test_a_gap_is_variation_unless_there_is_nothing_else():
    gap = np.nan
    values = np.array([[1, 1], [1, 2], [1, gap], [gap, 1], [gap, gap]], np.float32)
    assert varying(values).tolist() == [1, 2, 3]


def test_a_zero_heavy_covariate_spends_its_bins_on_the_rest():
    values = np.concatenate([np.zeros(900), np.arange(1, 101)])
    bins = binned([values])[1][0]
    assert len(np.unique(bins)) == BINS - 1 and bins[899] < bins[900]


def test_a_rows_own_outcome_does_not_reach_the_rank_of_its_level():
    random = np.random.default_rng(0)
    codes, noise = random.integers(0, 1000, 4000), random.normal(size=4000)
    _, bins = binned([codes], categorical=True, target=noise)
    assert len(bins) == 3
    assert all(abs(np.corrcoef(feature, noise)[0, 1]) < 0.05 for feature in bins)


def test_a_tree_is_the_one_that_scikit_learn_grows_on_the_same_rows():
    x, y = problem(3000)
    binner, bins = binned(x)
    one_tree = Shape(trees=1, max_leaves=12, min_leaf=5, max_rows=2048, feature_share=1)
    forest, in_bag = fit_forest(bins, binner.ordered, y, np.arange(3000), one_tree, 0)
    seen = in_bag[0] == 1
    tree = DecisionTreeRegressor(max_leaf_nodes=12, min_samples_leaf=5, random_state=0)
    expected = tree.fit(bins.T[seen], y[seen]).predict(bins.T[seen])
    np.testing.assert_allclose(forest.predict(bins)[seen], expected, atol=1e-5)


def test_it_predicts_as_well_as_a_scikit_learn_forest():
    (x, y), (fresh_x, fresh_y) = problem(3000, 6), problem(5000, 6, seed=1)
    binner, bins = binned(x)
    forest, _ = fit_forest(bins, binner.ordered, y, np.arange(3000), SHAPE, 0)
    theirs = RandomForestRegressor(16, min_samples_leaf=5, random_state=0).fit(x.T, y)
    error = np.mean((forest.predict(binner.transform(fresh_x)) - fresh_y) ** 2)
    assert error < 1.1 * np.mean((theirs.predict(fresh_x.T) - fresh_y) ** 2)


@pytest.mark.parametrize("rows", [1, 2, 7, 301, 5000])
def test_an_out_of_bag_prediction_never_sees_its_row(rows):
    x, y = problem(max(rows, 2))
    binner, bins = binned(x)
    members = np.arange(rows)
    forest, in_bag = fit_forest(bins, binner.ordered, y, members, SHAPE, 0)
    assert in_bag.sum(axis=0).max() <= SHAPE.trees / 2 and not in_bag[:, rows:].any()
    if rows > 1:
        y[0] += 1000
        moved, moved_bag = fit_forest(bins, binner.ordered, y, members, SHAPE, 0)
        np.testing.assert_array_equal(in_bag, moved_bag)
        assert moved.predict(bins, in_bag)[0] == forest.predict(bins, in_bag)[0]
