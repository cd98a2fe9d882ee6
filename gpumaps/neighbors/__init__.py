"""Metrics, distances, and the nearest-neighbour search."""

from gpumaps.neighbors import distance_index, graph_index  # noqa: F401 (importing a kind of input registers it)
