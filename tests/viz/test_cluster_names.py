import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text

import gpumaps
from gpumaps import viz
from gpumaps.viz.colors import MISSING_COLOR


def axes(**options):
    return FigureCanvasAgg(Figure(layout="constrained")).figure.add_subplot(**options)


def clusters(n_classes, n_axes=2, spread=0.01):
    rng = np.random.default_rng(0)
    centres, codes = rng.random((n_classes, n_axes)), np.arange(30 * n_classes) % n_classes
    return centres[codes] + spread * rng.normal(size=(len(codes), n_axes)), codes, centres


def drawn_names(ax):
    """Each name's box as matplotlib draws it, once it is known that none overlaps another or leaves the frame."""
    ax.figure.canvas.draw()
    boxes = {name.get_text(): Text.get_window_extent(name) for name in ax.texts if name.get_visible()}
    for box in boxes.values():
        assert box.count_overlaps(list(boxes.values())) == 1
        assert all(ax.bbox.contains(*corner) for corner in box.corners())
    return boxes


@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_names_do_not_overlap_at_any_size_or_angle(n_axes):
    Z, codes, _ = clusters(60, n_axes)
    ax = viz.plot(Z, names=[f"cell type {code}" for code in codes], ax=axes(projection="3d" if n_axes == 3 else None))
    at_first = len(drawn_names(ax))
    ax.figure.set(size_inches=(3, 2.5), dpi=200)
    if n_axes == 3:
        ax.view_init(60, 10)
    assert 5 < len(drawn_names(ax)) < at_first


def test_a_name_stands_by_its_cluster_and_does_not_hide_a_small_one():
    Z, codes, centres = clusters(6, spread=0.002)
    Z[:6] = 0.5  # Strays, which would pull a mean away.
    ax = viz.plot(Z, [f"class {code}" for code in codes], names=True, legend=False, ax=axes())
    boxes = drawn_names(ax)
    for code, centre in enumerate(ax.transData.transform(centres)):
        assert boxes[f"class {code}"].padded(20).contains(*centre)
        assert not any(box.contains(*centre) for box in boxes.values())


def test_the_largest_class_is_named_first_and_others_appear_on_zoom():
    Z, codes, _ = clusters(60)
    ax = viz.plot(np.vstack([Z, [[80, 80], Z[59]]]), names=[*codes, None, 59], ax=axes())
    crowded = drawn_names(ax)
    assert "59" in crowded and len(crowded) < 30
    ax.set(xlim=(-0.1, 1.1), ylim=(-0.1, 1.1))
    assert len(drawn_names(ax)) == 60
    ax.set(xlim=(40, 41), ylim=(40, 41))
    assert not drawn_names(ax)


@pytest.mark.parametrize(
    ("n_classes", "options", "expected"),
    [(10, {}, 0), (11, {}, 11), (11, {"names": False}, 0), (3, {"names": True}, 3)],
)
def test_names_come_with_a_long_legend_or_on_request(n_classes, options, expected):
    Z, codes, _ = clusters(n_classes)
    assert len(drawn_names(viz.plot(Z, codes, ax=axes(), **options))) == expected


def test_an_explanation_colours_and_names_its_groups(tmp_path):
    Z, codes, _ = clusters(3)
    texts = np.array(["apple", "granite", "violin"])[codes]
    explanation = gpumaps.explain(Z, Z, texts=texts)
    assert set(drawn_names(viz.plot(Z, Z[:, 0], names=explanation, ax=axes()))) == set(texts)
    figure = viz.plot_maps([Z, -Z], explanation, path=tmp_path / "maps.png")
    assert {text.get_text() for text in figure.legends[0].get_texts()} == set(texts)

    ax = viz.plot(Z, gpumaps.explain(Z, Z, codes == 1, texts=texts), names=True, ax=axes())
    assert list(drawn_names(ax)) == ["Selection"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Selection", "(in no group)"]
    assert list(map(to_hex, ax.collections[0].get_facecolors())).count(MISSING_COLOR) == 60
