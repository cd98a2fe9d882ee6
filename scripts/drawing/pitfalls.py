"""How maps mislead, on data whose truth is known."""

import numpy as np
import sources
from matplotlib.figure import Figure
from panels import fit, scored, side_by_side


def noise() -> Figure:
    X = np.random.default_rng(0).normal(size=(1000, 4))
    return side_by_side(
        {
            "the data, by PCA": fit("PCA", X),
            "UMAP, n_neighbors=4": fit("UMAP", X, n_neighbors=4, min_dist=0),
            "t-SNE, perplexity=4": fit("TSNE", X, perplexity=4),
            "t-SNE, perplexity=100": fit("TSNE", X, perplexity=100),
        }
    )


def sizes() -> Figure:
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(5), 400)
    centres, widths = np.array([[0, 0], [4, 0], [1, 5], [24, 2], [20, 22]]), np.array([0.15, 0.3, 0.5, 1.2, 2.5])
    X = np.pad(centres, [(0, 0), (0, 8)])[labels] + widths[labels, None] * rng.normal(size=(len(labels), 10))
    maps = {
        "the data, by PCA": fit("PCA", X),
        "UMAP": fit("UMAP", X),
        "with both weights at 1": fit("UMAP", X, global_weight=1, density_weight=1),
    }
    return side_by_side({scored(title, X, Z, "spearman", "density"): Z for title, Z in maps.items()}, labels)


def start() -> Figure:
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 2000)
    X = np.column_stack([np.cos(angle), np.sin(angle)]) + rng.normal(scale=0.005, size=(len(angle), 2))
    random = {f"random start, seed {seed}": fit("TSNE", X, init="random", random_state=seed) for seed in (2, 3)}
    return side_by_side({"the data": X, **random, "the default start": fit("TSNE", X)}, angle)


def horseshoe() -> Figure:
    X = np.random.default_rng(0).uniform(size=(2000, 2)) * [4.5, 1]
    maps = {
        "the data": X,
        "LaplacianEigenmaps": fit("LaplacianEigenmaps", X),
        "with independent=True": fit("LaplacianEigenmaps", X, independent=True),
    }
    return side_by_side(maps, X[:, 0])


def globe() -> Figure:
    X, continents, degrees = sources.towns()
    maps = {
        "t-SNE, random start": fit("TSNE", X, init="random"),
        "UMAP": fit("UMAP", X),
        "UMAP, global_weight=1": fit("UMAP", X, global_weight=1),
    }
    titled = {scored(title, X, Z, "spearman"): Z for title, Z in maps.items()}
    return side_by_side({"the towns\nby longitude and latitude": degrees, **titled}, continents)


def ancestry() -> Figure:
    """Genotypes at 2,000 sites, whose frequencies drift at random along a line of 200 places."""
    rng = np.random.default_rng(0)
    frequencies = 1 / (1 + np.exp(-rng.normal(0, 0.1, size=(200, 2000)).cumsum(axis=0)))
    gathered = rng.choice([20, 60, 100, 140, 180], 1850) + rng.normal(0, 5, 1850)
    places = np.r_[gathered, rng.uniform(0, 200, 150)].clip(0, 199).astype(int)
    X = rng.binomial(2, frequencies[places]).astype(np.float32)
    where = np.column_stack([places, rng.uniform(0, 150, len(places))])
    return side_by_side({"sampling, from west to east": where, "UMAP": fit("UMAP", X), "PCA": fit("PCA", X)}, places)


PICTURES = {draw.__name__: draw for draw in (noise, sizes, start, horseshoe, globe, ancestry)}
