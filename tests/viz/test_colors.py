from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from coloraide import Color
from scipy.spatial import KDTree

from gpumaps.viz.colors import MISSING_COLOR, PALETTE, read_colors


def least_distance(colors):
    return min(Color(a).delta_e(b, method="2000") for a, b in combinations(colors, 2))


def colors_of(labels, points):
    classes = read_colors(pd.Series(labels), categorical=True)
    return np.array(classes.colors(points))[classes.codes]


def test_no_two_of_twenty_classes_look_alike():
    colors = colors_of(np.arange(20), np.zeros((20, 2)))
    assert least_distance(colors.tolist()) > 18


@pytest.mark.parametrize("deficiency", ["protan", "deutan", "tritan"])
def test_the_first_ten_colours_stay_apart_for_colour_blind_readers(deficiency):
    seen = [Color(color).filter(deficiency, method="machado").convert("srgb").clip() for color in PALETTE[:10]]
    assert least_distance(seen) > 10


@pytest.mark.parametrize("color", PALETTE)
def test_a_class_is_not_grey_and_shows_on_white_and_on_black(color):
    assert Color(color).convert("lch-d65")["chroma"] > 25
    assert least_distance([color, MISSING_COLOR]) > 18
    assert Color(color).contrast("white") > 1.7
    assert Color(color).contrast("#16181d") > 2.4


@pytest.mark.parametrize(("n_classes", "n_axes"), [(21, 2), (60, 1), (60, 3), (400, 2)])
def test_classes_that_touch_have_different_colours(n_classes, n_axes):
    rng = np.random.default_rng(0)
    points = rng.random((20_000, n_axes))
    labels = KDTree(rng.random((n_classes, n_axes))).query(points)[1]
    points[0] = 1e6  # A stray must not coarsen the rest.
    colors = colors_of(labels, points)
    rows, near = np.arange(1, len(points))[:, None], KDTree(points).query(points[1:], k=4)[1]
    assert (labels[rows] != labels[near]).any()
    np.testing.assert_array_equal(colors[rows] != colors[near], labels[rows] != labels[near])
    assert set(colors) == set(PALETTE)


def test_rows_without_a_label_alone_are_grey():
    labels = [None if row % 7 == 0 else f"class {row % 50}" for row in range(700)]
    colors = colors_of(labels, np.zeros((700, 2)))
    np.testing.assert_array_equal(colors == MISSING_COLOR, pd.isna(labels))
