"""What the report says about methods and measures."""

import re
from collections.abc import Mapping

from gpumaps.analysis.quality import GOOD_SCORE, SUBJECTS, finding

MEASURES = {
    "recall": "Share of each row's nearest neighbours that stay nearest on the map. 1 is best.",
    "trustworthiness": "Whether neighbours on the map are near in the data. 1 is best; 0.5 is chance.",
    "continuity": "Whether neighbours in the data are near on the map. 1 is best; 0.5 is chance.",
    "torn": "Share of neighbours that land far apart. 0 is best.",
    "spearman": "Rank correlation of distances on the map and in the data. 1 is best.",
    "density": "Whether rows that are crowded in the data are crowded on the map, by rank. 1 is best.",
    "stress": "Error in distances, at the map's best scale. 0 is best.",
    "purity": "Share of neighbours on the map that have the same label.",
    "accuracy": "How often the neighbours on the map vote for a row's own label.",
    "mixing": "Share of neighbours on the map from another batch, over that of an even mix. 1 is best.",
}

_NEIGHBOR_METHODS = "sne tsne umap largevis pacmap trimap mapit contrastive"
_CAVEATS = {
    _NEIGHBOR_METHODS: (
        "This method keeps neighbours together, and the axes mean nothing.",
        "It can draw clusters in pure noise, and can split one cluster in two.",
    ),
    "pca sparsepca": (
        "This map is a flat projection. Points far apart on it differ in the data, but points close together "
        "may differ along axes that are not shown.",
        "Features with a large variance dominate unless the data were standardised.",
    ),
    "mds isomap": (
        "This method tries to keep distances, the long ones most. Close points need not be neighbours in the "
        "data, and the direction of the axes means nothing.",
        "Rings and horseshoes can come from flattening many dimensions, not from the data.",
    ),
    "laplacianeigenmaps diffusionmap lle": (
        "The axes are smooth functions on a graph of neighbours. Distances are not to scale, and a whole "
        "cluster can shrink to a point.",
        "Spikes and horseshoes are artefacts of the method, and need not be trends in the data.",
    ),
    "autoencoder vae": (
        "The map is a latent code from which a network rebuilds the rows. The network may stretch and fold it, so "
        "the axes mean little.",
    ),
}
_WEIGHTS = {"spearman": "global_weight", "density": "density_weight"}
_ANY_METHOD = ("Every map in few dimensions distorts, and clusters can appear in pure noise.",)


def caveats(method: str | None, n_rows: int, scores: Mapping[str, float] | None = None) -> list[str]:
    """A few lines on what a map by `method`, with these `scores` from `evaluate`, does not mean."""
    key = re.sub(r"[^a-z]", "", (method or "").lower())
    first, *others = next((text for names, text in _CAVEATS.items() if key in names.split()), _ANY_METHOD)
    keeps_neighbors = key in _NEIGHBOR_METHODS.split()
    lines = [first, *(_finding(name, (scores or {}).get(name), keeps_neighbors) for name in SUBJECTS), *others]
    if n_rows < 500 and keeps_neighbors:
        lines.append(f"With only {n_rows} rows this method is weak: compare it with MDS under the same metric.")
    return [*lines, "Any patch of a map has features that mark it. That alone does not make it a real group."]


def _finding(measure: str, score: float | None, takes_weights: bool) -> str:
    """The page cannot know the fit's arguments, so the advice is worded to hold whether or not it was taken."""
    line = finding(measure, score)
    if takes_weights and score is not None and score < GOOD_SCORE:
        line += f" A fit with {_WEIGHTS[measure]}=1 tends to keep them better, and neighbours less well."
    return line
