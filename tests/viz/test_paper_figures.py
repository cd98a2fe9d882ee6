import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.text import Annotation, Text
from PIL import Image
from scipy.spatial.distance import pdist, squareform
from sklearn import decomposition
from sklearn.datasets import load_iris, load_wine

import gpumaps
from gpumaps import runs, viz
from gpumaps.config import make_config
from gpumaps.viz.colors import PALETTE

matplotlib.use("agg")
POINTS = np.random.default_rng(0).normal(size=(30, 2))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def legend_colors(owner):
    legend = owner.legends[0] if hasattr(owner, "legends") else owner.get_legend()
    return {
        text.get_text(): to_hex(dot.get_color()) for text, dot in zip(legend.texts, legend.legend_handles, strict=True)
    }


def dot_colors(ax):
    (dots,) = ax.collections
    order = [np.flatnonzero((point == POINTS).all(axis=1))[0] for point in dots.get_offsets()]
    return np.array([*map(to_hex, dots.get_facecolors())])[np.argsort(order)]


def written(ax):
    ax.figure.draw_without_rendering()
    return {text.get_text(): text for text in ax.texts if text.get_text() and text.get_visible()}


@pytest.mark.parametrize(
    "values", [pd.Categorical(["b", "c", "a"]), [0, 1, 2], [-1, 3, 7], [1.0, 2.0, 3.0], [False, True, True]], ids=repr
)
def test_a_class_keeps_its_colour_when_another_is_absent(values):
    color = pd.Series(values).repeat(10)
    whole, part = legend_colors(viz.plot(POINTS, color)), legend_colors(viz.plot(POINTS[10:], color.iloc[10:]))
    assert len(set(whole.values())) == len(whole) == len(part) + 1
    assert part.items() < whole.items()


def test_two_categories_never_share_a_colour_for_the_sake_of_absent_ones():
    color = pd.Categorical([0, 20, 40] * 10, categories=range(50))
    assert len(set(legend_colors(viz.plot(POINTS, color)).values())) == 3


@pytest.mark.parametrize(
    ("palette", "expected"),
    [
        (["red", (0, 0, 1), "#00ff00"], ["#ff0000", "#0000ff", "#00ff00"]),
        ("tab10", ["#1f77b4", "#ff7f0e", "#2ca02c"]),
        ("gray", ["#000000", "#808080", "#ffffff"]),
        ({"c": "red", "absent": "blue"}, [*PALETTE[:2], "#ff0000"]),
        ({"c": PALETTE[0]}, [PALETTE[3], PALETTE[1], PALETTE[0]]),
    ],
)
def test_a_palette_colours_the_dots_and_the_legend(palette, expected):
    ax = viz.plot(POINTS, ["a", "b", "c"] * 10, palette=palette)
    assert legend_colors(ax) == dict(zip("abc", expected, strict=True))
    assert dot_colors(ax).tolist() == expected * 10
    assert legend_colors(viz.plot_maps([POINTS, POINTS], ["a", "b", "c"] * 10, palette=palette)) == legend_colors(ax)


def test_a_palette_finds_numbered_classes_by_their_numbers():
    assert legend_colors(viz.plot(POINTS, [1.0, 2.0] * 15, palette={2: "red"}))["2"] == "#ff0000"


def test_a_scale_has_the_given_colours_and_ends_even_for_whole_numbers():
    ax = viz.plot(POINTS, np.arange(30), cmap="magma", vmin=10, vmax=20)
    expected = matplotlib.colormaps["magma"](np.clip((np.arange(30) - 10) / 10, 0, 1))
    assert dot_colors(ax).tolist() == [*map(to_hex, expected)]
    assert ax.figure.axes[1].get_ylim() == (10, 20)
    assert viz.plot(POINTS, np.arange(30), vmin=-1).figure.axes[1].get_ylim() == (-1, 29)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"palette": ["red"], "cmap": "magma"}, "give palette alone"),
        ({"palette": ["red"], "categorical": False}, "give cmap"),
        ({"palette": ["reddish"]}, "list of colours"),
        ({"palette": []}, "list of colours"),
        ({"palette": {"x": "red"}}, "none of the classes, such as '0'"),
        ({"vmin": 2, "vmax": 1}, "vmin the lower"),
        ({"vmin": np.nan}, "finite"),
    ],
)
def test_colours_that_cannot_be_drawn_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        viz.plot(POINTS, [0, 1] * 15, **options)


def test_every_font_follows_rcparams():
    model, labels = gpumaps.PCA().fit(POINTS), pd.Series(["a", "b"] * 15, name="kind")

    def sizes(size):
        with matplotlib.rc_context({"font.size": size}):
            axes = [
                viz.plot(np.c_[POINTS, POINTS], labels, title="Title", names=True, zoom={"Some": [0, 1]}),
                viz.plot_words(POINTS[:2], ["one", "two"]),
                *(draw(model) for draw in (viz.plot_biplot, viz.plot_scree, viz.plot_loadings)),
            ]
            texts = [(place, text) for place, ax in enumerate(axes) for text in ax.figure.findobj(Text)]
            return {(place, text.get_fontsize() / size) for place, text in texts if text.get_text()}

    assert sizes(8) == sizes(16)
    with matplotlib.rc_context({"legend.fontsize": 5, "axes.titlesize": 17}):
        ax = viz.plot(POINTS, labels, title="Title")
    assert (ax.get_legend().texts[0].get_fontsize(), ax.title.get_fontsize()) == (5, 17)


def test_axes_are_drawn_only_where_they_mean_something():
    X = load_iris().data
    pca, theirs = gpumaps.PCA().fit(X), decomposition.PCA(2)
    for ax in (
        viz.plot(pca),
        viz.plot(pca.transform(X[:5]), model=pca),
        viz.plot(theirs.fit_transform(X), model=theirs),
        viz.plot_maps({"PCA": pca}).axes[0],
        viz.plot(gpumaps.PCA(3).fit(X)),
    ):
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("PC 1 (92.5%)", "PC 2 (5.3%)")
        assert len(ax.get_xticks()) > 2
    ax = viz.plot(gpumaps.MDS(max_iter=5).fit(X))
    assert "data's units" in ax.get_ylabel() and len(ax.get_yticks()) > 2 and ax.get_aspect() == 1
    for model in (
        gpumaps.MDS(max_iter=5, metric_mds=False),
        gpumaps.MDS(max_iter=5, constraint="standardized"),
        gpumaps.UMAP(max_iter=5),
    ):
        ax = viz.plot(model.fit(X))
        assert not ax.get_xlabel() and not len(ax.get_xticks())
    with pytest.raises(ValueError, match="Fit it first"):
        viz.plot(gpumaps.PCA())


def test_a_small_frame_names_its_points():
    frame = pd.DataFrame(POINTS[:8], index=[f"town ${row}" for row in range(8)])
    names = written(viz.plot(frame))
    assert {name: tuple(text.xy) for name, text in names.items()} == {
        name: tuple(row) for name, row in frame.iterrows()
    }
    assert not written(viz.plot(frame, names=False)) and not written(viz.plot(frame.reset_index(drop=True)))
    assert not written(viz.plot(pd.concat([frame] * 10)))


@pytest.mark.parametrize("whiten", [False, True])
def test_a_biplots_points_and_arrows_multiply_to_the_rows(whiten):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(50, 2)) @ rng.normal(size=(2, 4)), columns=["a", "$b", "c", "d"])
    model = gpumaps.PCA(whiten=whiten).fit(X)
    ax = viz.plot_biplot(model)
    tips = np.array([written(ax)[name].xy for name in X])
    stretch = np.ptp(ax.get_xlim()) / np.ptp(ax.child_axes[0].get_xlim())
    np.testing.assert_allclose(np.asarray(model.embedding_) @ tips.T / stretch, X - X.mean(), atol=1e-6)
    assert sum(isinstance(text, Annotation) and not text.get_text() for text in ax.texts) == 4
    assert set(written(viz.plot_biplot(model, n_features=1))) == {X.var().idxmax()}


def test_classical_scaling_gives_its_eigenvalues(tmp_path):
    X = np.repeat(load_iris().data[::5], [3] + [1] * 29, axis=0)
    centring = np.eye(len(X)) - 1 / len(X)
    expected = np.linalg.eigvalsh(-0.5 * centring @ squareform(pdist(X, "cityblock")) ** 2 @ centring)[::-1]
    gpumaps.MDS(3, solver="classical", metric="manhattan").fit(X).save(tmp_path / "mds")
    np.testing.assert_allclose(gpumaps.load(tmp_path / "mds").eigenvalues_, expected[:3], rtol=1e-4)
    assert not hasattr(gpumaps.MDS(max_iter=2).fit(X), "eigenvalues_")


def test_a_run_of_pca_writes_its_loadings_and_a_scree_plot_and_takes_them_along_when_replaced(tmp_path, monkeypatch):
    monkeypatch.delitem(runs.outputs.OPTIONAL, "report.html")
    drawn, draw = [], viz.figures.scatter.plot
    monkeypatch.setattr(viz.figures.scatter, "plot", lambda *given, **options: drawn.append(draw(*given, **options)))
    table = load_wine(as_frame=True).data[:12].rename(columns={"ash": "=ash"})
    table.assign(name=[f"wine {row}" for row in range(12)]).to_csv(tmp_path / "wine.csv", index=False)
    config = {"data": {"path": tmp_path / "wine.csv", "id": ["name"], "standardize": True}, "output": tmp_path / "run"}
    folder = runs.run(make_config(config | {"method": {"name": "pca"}}))
    loadings, expected = pd.read_csv(folder / "loadings.csv"), decomposition.PCA(2).fit(table / table.std()).components_
    assert loadings["feature"].tolist() == [name.replace("=", "'=") for name in table]
    np.testing.assert_allclose(abs(loadings[["z1", "z2"]].T), abs(expected), atol=1e-4)
    assert Image.open(folder / "scree.png").width > 500
    assert drawn[0].get_xlabel().startswith("PC 1") and len(written(drawn[0])) == 12
    runs.run(make_config(config | {"method": {"name": "mds"}}), overwrite=True)
    assert not (folder / "loadings.csv").exists() and not (folder / "scree.png").exists()


def test_a_scale_for_texts_is_refused_by_the_argument_that_asked_for_it():
    with pytest.raises(ValueError, match=r"needs numbers.*cmap"):
        viz.plot(POINTS, ["a", "b"] * 15, cmap="gray")
