from itertools import permutations

import numpy as np

from panelsub.numerics.labels import canonical_order, largest_first, matching
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Effects
from panelsub.subspace.engine.problem import prepare


def test_matching_agrees_with_brute_force(rng):
    for _ in range(20):
        labels, reference = rng.integers(4, size=(2, 30))
        best = max((np.array(new)[labels] == reference).sum() for new in permutations(range(4)))
        assert (matching(labels, reference, 4)[labels] == reference).sum() == best


def test_groups_of_one_size_go_by_their_label_or_their_first_member():
    labels = np.array([2, 2, 1, 1, 1, 0, 0])
    assert largest_first(labels, 3, ties_by_label=True).tolist() == [1, 0, 2]
    assert largest_first(labels, 3, ties_by_label=False).tolist() == [1, 2, 0]


def test_entities_go_by_the_given_keys_then_their_paths_then_their_weights():
    paths = np.array([[1, np.nan], [1, np.nan], [np.nan, 1], [0, 0], [9, 9]])
    weights, key = np.array([2, 1, 1, 1, 1]), np.array([1, 1, 1, 1, 0])
    assert canonical_order([paths], weights, first=[key]).tolist() == [4, 3, 1, 0, 2]


def test_least_squares_lines_up_a_binary_outcome_whatever_the_rows_order(rng):
    """Its sums of squares tie, so only the paths tell the entities apart."""
    y = rng.integers(2, size=(40, 6)).astype(float)
    lined_up = [
        rows[prepare(Panel(rows, np.zeros((0, 40, 6))), Effects()).order]
        for rows in (y, rng.permutation(y))
    ]
    assert np.array_equal(*lined_up)
