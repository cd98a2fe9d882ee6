import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph

import gpumaps
from gpumaps import viz
from gpumaps.analysis.results import Explanation
from gpumaps.viz.colors import MISSING_COLOR

matplotlib.use("agg")
AWKWARD = ["$\\nonsense{$", "_hidden", "a $5 or $6 fee"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def cloud(n=60, d=2):
    return np.random.default_rng(0).normal(size=(n, d))


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def colors_by_row(ax, Z):
    dots = ax.collections[0]
    found = {tuple(xy): to_hex(c) for xy, c in zip(dots.get_offsets().data, dots.get_facecolors(), strict=True)}
    return [found[tuple(point)] for point in Z]


@pytest.mark.parametrize("wrap", [list, pd.Series, pd.Categorical, lambda v: pd.Series(v, index=range(60, 0, -1))])
def test_each_dot_has_its_legend_entrys_colour(wrap):
    Z, labels = cloud(), ["type 10", "type 2", None, "other"] * 15
    ax = viz.plot(Z, wrap(labels))
    handles = ax.get_legend().legend_handles
    legend = {name: to_hex(dot.get_color()) for name, dot in zip(legend_texts(ax), handles, strict=True)}
    assert len(set(legend.values())) == 4
    assert colors_by_row(ax, Z) == [legend[label or "(missing)"] for label in labels]


def test_numbered_names_are_in_counting_order():
    assert legend_texts(viz.plot(cloud(3), ["t10", "t2", "t1"])) == ["t1", "t2", "t10"]


def test_numbers_go_on_a_scale_unless_they_look_like_classes():
    Z = cloud(4)
    ax = viz.plot(Z, [0.5, 2.5, np.nan, np.inf])
    assert colors_by_row(ax, Z) == ["#440154", "#fde725", MISSING_COLOR, MISSING_COLOR]
    assert ax.figure.axes[1].get_ylim() == (0.5, 2.5)
    assert legend_texts(viz.plot(Z, [1.0, 2.0, 1.0, np.nan])) == ["1", "2", "(missing)"]
    assert viz.plot(Z, [1, 2, 1, 2], categorical=False).get_legend() is None


def test_very_many_classes_keep_the_legend_bounded():
    ax = viz.plot(cloud(500), [f"id {row}" for row in range(500)])
    assert legend_texts(ax)[-1] == "and 460 more"
    assert len(ax.texts) == 40


@pytest.mark.parametrize(("n_axes", "kind"), [(1, "rectilinear"), (2, "rectilinear"), (3, "3d"), (7, "rectilinear")])
@pytest.mark.parametrize("n_rows", [1, 60])
def test_maps_of_any_width_are_saved(n_axes, kind, n_rows, tmp_path):
    Z = cloud(n_rows, n_axes)
    assert viz.plot(Z).name == kind
    viz.save_plot(Z, tmp_path / "map.png", np.arange(n_rows) % 12, dpi=60)
    pixels = np.asarray(Image.open(tmp_path / "map.png").convert("RGB"), dtype=int)
    assert (np.ptp(pixels, axis=2) > 80).any()


def test_saving_does_not_import_pyplot(tmp_path):
    code = (
        "import sys; from gpumaps import viz; Z = [[0, 1, 2], [2, 1, 0]];"
        "viz.save_plot(Z, 'a.png', [0.5, 1]); viz.plot_maps({'a': Z}, path='b.png');"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert {file.name for file in tmp_path.iterdir()} == {"a.png", "b.png"}


def test_tensors_are_drawn():
    import torch

    Z = torch.tensor(cloud(4), requires_grad=True)
    assert legend_texts(viz.plot(Z, torch.tensor([1, 0, 1, 0]))) == ["0", "1"]


def test_maps_side_by_side_share_one_legend():
    figure = viz.plot_maps({"a": cloud(), "b": cloud(d=3)}, ["x", "y"] * 30)
    assert [(ax.get_title(), ax.name) for ax in figure.axes] == [("a", "rectilinear"), ("b", "3d")]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["x", "y"]


@pytest.mark.parametrize("d", [2, 3])
def test_aligned_maps_share_their_view_and_their_colours(d):
    small, large = cloud(2, d), 10 * cloud(3, d) + 5
    figure = viz.plot_maps([small, large], [["b", "c"], ["a", "c", "b"]], aligned=True)
    figure.canvas.draw()
    first, second = figure.axes
    for axis, values in zip("xyz", np.vstack([small, large]).T, strict=False):
        low, high = getattr(first, f"get_{axis}lim")()
        assert (low, high) == getattr(second, f"get_{axis}lim")()
        assert low < values.min() < values.max() < high
    assert first.bbox.size == pytest.approx(second.bbox.size)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a", "b", "c"]
    if d == 2:
        assert colors_by_row(first, small) == colors_by_row(second, large)[:0:-1]


def test_an_aligned_map_names_only_the_classes_that_it_has():
    first, _ = viz.plot_maps([cloud(2), cloud(12)], [[3, 11], range(12)], aligned=True).axes
    assert [text.get_text() for text in first.texts] == ["3", "11"]


@pytest.mark.parametrize("chosen", [np.arange(31), np.arange(60) < 30, [4], [4, 5]], ids=["stray", "mask", "1", "2"])
def test_an_inset_shows_the_chosen_rows_in_their_colours(chosen):
    Z = cloud() + 100 * (np.arange(60) >= 30)[:, None]
    ax = viz.plot(Z, np.arange(60) / 7, zoom=chosen)
    ax.figure.canvas.draw()
    (inset,), near = ax.child_axes, Z[chosen][:30]
    assert colors_by_row(inset, near) == colors_by_row(ax, near)
    assert all(inset.viewLim.contains(*point) for point in near)
    assert inset.viewLim.width == pytest.approx(inset.viewLim.height)
    assert inset.viewLim.width < 10
    assert 0 <= inset.bbox.x0 < inset.bbox.x1 < ax.bbox.x0


@pytest.mark.parametrize("as_matrix", [False, True])
def test_each_edge_of_a_graph_is_drawn_once(as_matrix):
    X, Z = cloud(d=5), cloud()
    truth = kneighbors_graph(X, 3)
    lines = viz.plot(Z, graph=truth if as_matrix else gpumaps.nearest_neighbors(X, 3)).collections[1]
    wanted = Z[np.transpose(sparse.triu(truth + truth.T).nonzero())]
    assert sorted(np.array(lines.get_segments()).tolist()) == sorted(wanted.tolist())


def test_several_losses_get_a_named_curve_each():
    models = [SimpleNamespace(history_={"step": [1, 2], "loss": losses}) for losses in ([4, 3], [2, 1])]
    ax = viz.plot_loss(dict(zip("ab", models, strict=True)))
    assert [list(line.get_ydata()) for line in ax.lines] == [[4, 3], [2, 1]]
    assert legend_texts(ax) == ["a", "b"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    assert legend_texts(viz.plot_loss(models)) == ["SimpleNamespace 1", "SimpleNamespace 2"]
    assert viz.plot_loss(models[0]).get_legend() is None


@pytest.mark.parametrize("text", AWKWARD)
@pytest.mark.parametrize(
    "draw",
    [
        lambda text: viz.plot(cloud(2), [text, "b"]),
        lambda text: viz.plot(cloud(2), title=text),
        lambda text: viz.plot(cloud(2), ["a", "b"], legend=text),
        lambda text: viz.plot(cloud(2), pd.Series([0.5, 1], name=text)),
        lambda text: viz.plot(cloud(12), [text, *"abcdefghijk"]),
        lambda text: viz.plot(cloud(2), names=[text, "b"]),
        lambda text: viz.plot_maps({text: cloud()}).axes[0],
        lambda text: viz.plot(cloud(), zoom={text: [0, 1]}),
        lambda text: viz.plot_loss({text: SimpleNamespace(history_={"step": [1], "loss": [2]})}),
        lambda text: viz.plot_words(cloud(2), [text, "b"]),
        lambda text: viz.plot_loadings(PCA().fit(pd.DataFrame(cloud(), columns=[text, "b"]))),
        lambda text: viz.plot_neighbors(cloud(), {text: cloud()}, n_neighbors=[3]),
    ],
)
def test_users_text_is_drawn_as_written(draw, text, tmp_path):
    figure = draw(text).figure
    for artist in figure.findobj(matplotlib.text.Text):
        artist.set_path_effects([])  # a halo would turn letters into outlines
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(tmp_path / "figure.svg")
    assert f">{text}</text>" in (tmp_path / "figure.svg").read_text(encoding="utf-8")


def test_words_stand_at_their_rows_and_do_not_overlap():
    Z = cloud(150)
    ax = viz.plot_words(Z, [f"word{row}" for row in range(150)])
    ax.figure.canvas.draw()
    assert 50 < len(ax.texts) <= 150
    for word in ax.texts:
        np.testing.assert_array_equal(word.xy, Z[int(word.get_text()[4:])])
    boxes = [matplotlib.text.Text.get_window_extent(word).padded(-1) for word in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_words_crowded_at_the_edges_stay_in_the_frame():
    Z = np.repeat([[0, 0], [9, 0], [0, 7], [9, 7]], 5, axis=0)
    ax = viz.plot_words(Z, [f"rather long {row}" for row in range(20)])
    ax.figure.canvas.draw()
    assert len(ax.texts) == 20
    for word in ax.texts:
        assert all(ax.bbox.contains(*corner) for corner in matplotlib.text.Text.get_window_extent(word).corners())


def shade_at(ax, x, y):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    across, up = ax.transData.transform((x, y)).astype(int)
    return pixels[len(pixels) - up, across, 0] / 255


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_matrix, lambda rows: rows.reshape(3, 4, 4)])
def test_thumbnails_stand_where_their_rows_are(wrap):
    ink = np.repeat([[1.0], [0.5], [0.0]], 16, axis=1)
    ax = viz.plot_images([[0, 0], [9, 0], [0, 9]], wrap(ink), per_side=2)
    assert [shade_at(ax, *cell) for cell in [(0, 0), (1, 0), (0, 1)]] == pytest.approx([0, 0.5, 1], abs=0.02)


def test_the_decoder_grid_runs_right_and_up():
    corners = np.repeat([[0, 0], [1, 1]], 50, axis=0)
    model = SimpleNamespace(embedding_=corners, inverse_transform=lambda Z: np.tile(Z @ [[1], [3]], 9))
    ax = viz.plot_decoder_grid(model, per_side=2)
    shades = [shade_at(ax, *cell) for cell in [(0, 0), (1, 0), (0, 1), (1, 1)]]
    assert shades == pytest.approx([1, 0.75, 0.25, 0], abs=0.02)


def test_the_scree_plot_marks_a_planted_elbow():
    model = PCA().fit(cloud(500, 12) * ([10, 9, 8] + [1] * 9))
    ax = viz.plot_scree(model)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), model.explained_variance_ratio_)
    assert "Elbow at 4" in legend_texts(ax)
    assert len(legend_texts(viz.plot_scree(PCA(1).fit(cloud())))) == 2


def test_loadings_are_signed_ranked_and_skip_zeros():
    model = SimpleNamespace(components_=np.array([[1.0, 0, 0], [0.6, 0, -0.8]]))
    ax = viz.plot_loadings(model, 1, feature_names=["a", "b", "c"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "a"]
    assert [bar.get_width() for bar in ax.patches] == [-0.8, 0.6]


def test_the_loss_curve_is_the_history():
    ax = viz.plot_loss(SimpleNamespace(history_={"step": [0, 10], "loss": [3.0, 1.0]}))
    assert ax.lines[0].get_xydata().tolist() == [[0, 3], [10, 1]]


def test_the_shepard_diagram_holds_the_distances():
    X = cloud(30, 5)
    expected = np.column_stack([pdist(X), pdist(X[:, :2])])
    for ax in (
        viz.plot_shepard(X, X[:, :2]),
        viz.plot_shepard(squareform(pdist(X)), X[:, :2], metric="precomputed"),
    ):
        np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)
    sampled = viz.plot_shepard(X, 2 * X, n_pairs=50).collections[0].get_offsets()
    assert len(sampled) == 50 and sampled.min() > 0
    np.testing.assert_allclose(sampled[:, 1], 2 * sampled[:, 0])


def test_recall_and_purity_of_a_perfect_map_of_two_classes():
    labels = np.arange(40) % 2
    X = cloud(40) + 100 * labels[:, None]
    recall, purity = viz.plot_neighbors(X, X, labels, n_neighbors=[5, 38, 100]).lines
    assert recall.get_xydata().tolist() == [[5, 1], [38, 1]]
    assert purity.get_xydata().tolist() == [[5, 1], [38, 0.5]]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: viz.plot(cloud(), [1, 2]), "60 rows"),
        (lambda: viz.plot(cloud(), "red"), "one value for each"),
        (lambda: viz.plot([[0, np.nan]]), "NaN"),
        (lambda: viz.plot(cloud(2), ["a", "b"], categorical=False), "needs numbers"),
        (lambda: viz.plot(cloud(), ax=Figure().add_subplot(projection="3d")), "3 columns"),
        (lambda: viz.plot(cloud(), names=["a"]), "names .* 60 rows"),
        (lambda: viz.plot(cloud(), np.arange(60) / 7, names=True), "names=labels"),
        (lambda: viz.plot(cloud(), Explanation([], np.full(5, -1))), "explains 5 rows"),
        (lambda: viz.plot_maps([cloud()], Explanation([], np.full(5, -1))), "explains 5 rows"),
        (lambda: viz.plot_maps({}), "at least one"),
        (lambda: viz.plot_maps({"a": cloud(3), "b": cloud(4)}), "same rows"),
        (lambda: viz.plot_maps([cloud(3), cloud(4)], [0, 1, 2], aligned=True), "colours of each map"),
        (lambda: viz.plot_maps([cloud(3), cloud(4)], [[0, 1, 2]] * 2, aligned=True), r"color\[1\]"),
        (lambda: viz.plot_maps([cloud(), cloud(d=3)], aligned=True), "same number of columns"),
        (lambda: viz.plot(cloud(), zoom=[60]), "zoom names row 60"),
        (lambda: viz.plot(cloud(), zoom={title: [title] for title in range(5)}), "room for 4"),
        (lambda: viz.plot(cloud(d=1), zoom=[0]), "two columns"),
        (lambda: viz.plot(cloud(), graph=sparse.eye_array(5)), "5 by 5, but the map has 60"),
        (lambda: viz.plot_loss([]), "at least one"),
        (lambda: viz.plot_words(cloud(), ["a"]), "words"),
        (lambda: viz.plot_images(cloud(), cloud(60, 10)), "shape="),
        (lambda: viz.plot_images(cloud(), cloud(5, 9)), "one image for each"),
        (lambda: viz.plot_scree(PCA()), "Fit it first"),
        (lambda: viz.plot_loadings(PCA().fit(cloud()), 2), "from 0 to 1"),
        (lambda: viz.plot_loss(SimpleNamespace(history_={"step": [], "loss": []})), "no training steps"),
        (lambda: viz.plot_shepard(cloud(), cloud(9)), "60 rows but Z has 9"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure_open(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
    assert not pyplot.get_fignums()
