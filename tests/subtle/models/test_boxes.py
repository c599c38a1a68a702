import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from subtle._models import narrowing, scan
from subtle._models.boxes import find_posterior
from subtle._models.grid import fit_grid
from subtle._models.segments import Segments
from subtle._models.slopes import fit_slopes
from subtle._models.table import Table


def people(rows, numbers=3, seed=0):
    """Some numbers, the first with gaps, and then a category of five levels."""
    random = np.random.default_rng(seed)
    values = random.random((numbers + 1, rows)).astype(np.float32)
    values[0, random.random(rows) < 0.1] = np.nan
    values[-1] = np.floor(5 * values[-1])
    return values, np.arange(numbers + 1) == numbers, random.normal(size=rows)


def table_of(values, categorical, scores):
    grid = fit_grid(values, categorical, None)
    return Table.of(grid, grid.cells(values), scores, scores**2)


def tilts_of(table, values):
    posterior = find_posterior(table)
    return posterior.averaged(posterior.uneven_tilts(table.grid.cells(values)))


@given(st.integers(50, 400), st.integers(0, 100))
def test_the_table_holds_the_sums_of_its_rows_however_they_were_added(rows, seed):
    values, categorical, scores = people(rows, seed=seed)
    grid = fit_grid(values, categorical, None)
    cells, cut = grid.cells(values), rows // 3
    table = Table.empty(grid).plus(cells[:, :cut].copy(), scores[:cut])
    table = table.plus(cells[:, cut:].copy(), scores[cut:])
    inside = (grid.columns(cells)[..., None] == np.arange(grid.first_column[-1])).any(axis=0)
    for part, terms in enumerate((scores, scores**2)):
        expected = inside.T @ (inside * terms[:, None])
        found = table.pairs[part] + np.diag(table.by_column()[part])
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_scan_is_the_posterior_over_every_half_line():
    random = np.random.default_rng(0)
    score, information = random.normal(size=6) * 8, random.uniform(10, 30, 6)
    evidence = scan.Evidence(score.sum(), information.sum(), 0.5, 1.0, 0.25, 0.0)
    sums, first = np.array([[score], [information]]), np.array([0, 6])
    found = scan.scan(sums, np.ones((1, 1)), np.zeros(1), first, np.array([True]), evidence, False)

    def by_quadrature(rows, no_effect):
        s, v = score[rows].sum(), information[rows].sum() + 0.5
        tilt = np.linspace(-10, 10, 4001) * math.sqrt(15 / v)
        prior = np.exp(-(tilt**2) * v / 15 / 2)
        weight = (1 - no_effect) * prior / prior.sum() * np.exp(tilt * s - tilt**2 * v / 2)
        return no_effect + weight.sum(), weight @ tilt

    total, expected, weights = 0.0, np.zeros(6), {}
    for order, cut in itertools.product(([0, 1, 2, 3, 4, 5], [1, 2, 3, 4, 5, 0]), range(1, 6)):
        low = np.isin(np.arange(6), order[:cut])
        for inside in (low, ~low):
            inner, inner_sum = by_quadrature(inside, 0)
            outer, outer_sum = by_quadrature(~inside, scan.NO_EFFECT)
            share = information[inside].sum() / information.sum()
            prior = share / (share + scan._SMALL_SHARE) / 20
            total += prior * inner * outer
            weights[inside @ 2 ** np.arange(6)] = prior * inner * outer
            expected += prior * np.where(inside, inner_sum * outer, outer_sum * inner)
    assert found.weight.sum() == pytest.approx(total)
    assert found.best[0, 0] == pytest.approx(max(weights.values()))
    assert found.bits[0, 0] == max(weights, key=weights.get)
    np.testing.assert_allclose(found.step[0] + found.outside, expected, rtol=1e-6)


def test_boxes_scanned_together_weigh_what_each_does_alone():
    values, categorical, noise = people(3000)
    grid = fit_grid(values, categorical, None)
    inside = np.random.default_rng(0).random((60, 3000)) < np.linspace(0.001, 0.9, 60)[:, None]
    tables = [Table.of(grid, grid.cells(values), noise * own, noise**2 * own) for own in inside]
    sums = np.stack([table.by_column() for table in tables], axis=1)
    evidence = scan.Evidence(noise.sum(), np.square(noise).sum(), 0.5, 1.0, 0.25, 0.7)

    def scanned(which):
        own = np.ascontiguousarray(sums[:, which])
        priors = np.ones((own.shape[1], len(grid)))
        unseen = np.zeros(len(priors))
        return scan.scan(own, priors, unseen, grid.first_column, grid.ordered, evidence, False)

    together, alone = scanned(slice(None)), [scanned([box]) for box in range(60)]
    assert sums[0].size > 3 * scan._CUTS_AT_ONCE
    for name in ("weight", "bits", "step"):
        expected = np.concatenate([getattr(each, name) for each in alone])
        np.testing.assert_allclose(getattr(together, name), expected, rtol=1e-9, atol=1e-12)


@given(st.lists(st.tuples(st.integers(0, 1), st.sampled_from([1, 2, 3, 6, 7, 15])), min_size=1))
def test_conditions_that_grow_out_of_each_other_have_the_sums_of_their_columns(conditions):
    conditions = np.array(conditions)
    features, bits = conditions.T
    first, random = np.array([0, 4, 8]), np.random.default_rng(0)
    meets = (bits[:, None] << first[features, None] >> np.arange(8) & 1).astype(float)
    singles, pairs = random.normal(size=(2, 8)), random.normal(size=(2, 8, 8)).astype("f4")
    sums = narrowing._sum_within(conditions, first, singles, pairs)
    np.testing.assert_allclose(sums, meets @ pairs + meets * singles[:, None], atol=1e-12)
    steps = random.normal(size=(len(bits), 8))
    by_pair = narrowing._spread_steps(conditions, first, steps.copy())
    np.testing.assert_allclose(by_pair, meets.T @ steps, atol=1e-12)


def test_a_third_condition_gets_the_sums_of_a_regression_on_the_rows():
    values, categorical, z = people(4000)
    table = table_of(values, categorical, z)
    grid, boxes = table.grid, np.array([[[1, 0b1111110], [3, 0b11100]]])
    columns = grid.columns(grid.cells(values)).astype(int)
    one, other = (bits >> (columns[f] - grid.first_column[f]) & 1 for f, bits in boxes[0])
    design = np.column_stack([np.ones(4000), one, other])
    fitted = design @ np.linalg.lstsq(design * abs(z)[:, None], one * other * abs(z))[0]
    sums = narrowing.Sums(table.by_column(), table.pairs, grid.first_column, grid.ordered, 4)
    evidence = scan.Evidence(*table.totals[:2], 0.5, 1.0, 0.25, 0.0)
    within, priors, unseen = narrowing._third_conditions(boxes, np.ones(1), sums, evidence)
    own, left = slice(*grid.first_column[2:4]), one * other - fitted
    for part, terms in enumerate((z, z * z)):
        # What the regression leaves is shared out evenly.
        evenly = z * z * (left @ terms) / (z @ z)
        expected = np.bincount(columns[2], fitted * terms + evenly)[own]
        np.testing.assert_allclose(within[part, 0, own], expected, atol=0.01)
    assert unseen[0] == pytest.approx(np.average(left**2, weights=z * z), rel=1e-3)
    assert (priors[0] > 0).tolist() == [True, False, True, False]


def test_the_quick_exponential_is_right_to_seven_digits():
    for x in np.linspace(0, scan._LARGEST_EXPONENT, 50):
        assert scan._exp(x) == pytest.approx(math.exp(x), rel=1e-7)


@pytest.mark.parametrize(
    "group",
    [
        lambda x: (x[1] > 0.5) & (x[2] < 0.4),
        lambda x: (x[1] > 0.5) & (x[2] < 0.5) & (x[3] > 0.5),
        lambda x: np.isin(x[-1], (0, 3)) & (x[1] > 0.4),
        lambda x: np.isnan(x[0]) & (x[2] > 0.3),
        lambda x: (x[1] > 0.3) & (x[1] < 0.6),
    ],
    ids=["two", "three", "levels", "missing", "interval"],
)
def test_the_posterior_finds_a_box_among_noise(group):
    values, categorical, noise = people(40_000, numbers=10)
    tilts = tilts_of(table_of(values, categorical, noise + 0.2 * group(values)), values)
    assert np.corrcoef(tilts, group(values))[0, 1] > 0.85


def test_near_copies_of_a_covariate_do_not_make_a_box_out_of_noise():
    for seed in range(5):
        values, categorical, noise = people(5000, numbers=6, seed=seed)
        values[2:5] = values[1] + 0.05 * values[2:5]
        tilts = tilts_of(table_of(values, categorical, noise), values)
        assert np.square(tilts).sum() < 4  # the χ² that it claims


def test_of_two_hundred_covariates_the_promising_ones_are_paired():
    values, categorical, noise = people(6000, numbers=199)
    group = (values[150] > 0.5) & (values[170] < 0.5)
    table = Segments.of(values, categorical, noise + 0.4 * group, np.full(6000, 0.5)).table
    assert {150, 170} < set(
        table.grid.covariate[: table.grid.paired]
    ) and table.pairs.nbytes < 1.2e6
    assert np.corrcoef(tilts_of(table, values), group)[0, 1] > 0.85


def test_the_sums_follow_a_covariate_whose_range_has_moved():
    values, categorical, noise = people(20_000)
    values[1, 2000:] += 1
    scores = noise + 0.2 * ((values[2] > 0.5) & (values[-1] == 1))
    early = fit_grid(values[:, :2000], categorical, None)
    table = Table.of(early, early.cells(values), scores, scores**2)
    moved = table.moved(fit_grid(values, categorical, early), values)
    assert early.edges[1, :5].max() < 1 < moved.grid.edges[1, :5].max()
    np.testing.assert_allclose(moved.by_column().sum(axis=1), 4 * table.totals[:2])
    assert np.corrcoef(tilts_of(moved, values), tilts_of(table, values))[0, 1] > 0.98


def test_slopes_are_those_of_least_squares_and_only_for_what_predicts():
    values, categorical, noise = people(5000)
    values[2] = np.exp(3 * values[2])
    target = 0.3 * values[2] + noise
    slopes = fit_slopes(values, categorical, target - target.mean())
    assert slopes.term.tolist() == [2]
    assert slopes.slope[0] == pytest.approx(np.polyfit(values[2], target, 1)[0], rel=1e-5)


def test_a_covariate_that_has_not_moved_keeps_its_cuts():
    values, categorical, _ = people(20_000)
    early = fit_grid(values[:, :10_000], categorical, None)
    fresh, kept = (fit_grid(values[:, 10_000:], categorical, grid) for grid in (None, early))
    np.testing.assert_array_equal(kept.edges, early.edges)
    assert not np.array_equal(fresh.edges, early.edges)
