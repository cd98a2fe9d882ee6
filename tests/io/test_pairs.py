"""Lists of edges, and tables of distances."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gpumaps.io import read_data

KARATE = nx.karate_club_graph()
NAMED = nx.les_miserables_graph()
D = np.array([[0, 3, 4, 5, 9], [3, 0, 5, 4, 8], [4, 5, 0, 3, 7], [5, 4, 3, 0, 2.5], [9, 8, 7, 2.5, 0]])


def frame(graph):
    return nx.to_pandas_edgelist(graph)


def text(write):
    return lambda graph, path: Path(path).write_text(write(graph))


WEIGHTED = {
    "networkx": nx.write_edgelist,
    "networkx with weights": nx.write_weighted_edgelist,
    "csv": lambda graph, path: frame(graph).to_csv(path),
    "reordered": lambda graph, path: frame(graph).assign(year=1).iloc[:, ::-1].to_csv(path, sep=";", index=False),
    "own names": lambda graph, path: frame(graph).to_csv(path, sep=" ", header=["a", "b", "score"], index=False),
    "no header": lambda graph, path: frame(graph).to_csv(path, header=False, index=False),
    "title": text(lambda graph: "Who met whom,,\n\n" + frame(graph).to_csv(index=False)),
    "parquet": lambda graph, path: frame(graph).to_parquet(path),
    "json": lambda graph, path: frame(graph).to_json(path, orient="records"),
    "konect": text(lambda graph: "% sym\n% 1 2, 3\n" + "".join(f"{a} {b} {w} 99\n" for a, b, w in frame(graph).values)),
}
PLAIN = {
    "networkx": lambda graph, path: nx.write_edgelist(graph, path, data=False),
    "header": lambda graph, path: frame(graph).iloc[:, :2].to_csv(path, header=["one", "other"], index=False),
    "ids": lambda graph, path: frame(graph).iloc[:, :2].to_csv(path, header=["u", "v"], index_label="id"),
    "sif": text(lambda graph: "".join(f"{a} pp {b}\n" for a, b in graph.edges)),
    "times": text(lambda graph: "".join(f"{a} {b} 1082040961\n" for a, b in graph.edges)),
    "lengths": lambda graph, path: frame(graph).to_csv(path, header=["from", "to", "distance"], index=False),
    "snap": text(lambda graph: "# Nodes: 3 Edges: 4\n# From\tTo\n" + "".join(f"{a}\t{b}\n" for a, b in graph.edges)),
}


@pytest.mark.parametrize("graph", [KARATE, NAMED], ids=["numbers", "names"])
@pytest.mark.parametrize(("weight", "way"), [*(("weight", way) for way in WEIGHTED), *((None, way) for way in PLAIN)])
def test_edges_give_the_matrix_of_networkx(graph, weight, way):
    (WEIGHTED if weight else PLAIN)[way](graph, "a")
    data = read_data("a", edges=True)
    nodes = list(data.carried["node"]) if graph is NAMED else range(34)
    assert_array_equal(data.X.toarray(), nx.to_numpy_array(graph, nodes, weight=weight))
    assert len(nodes) == len(graph)


def test_edges_in_arrays_and_in_several_files():
    edges, expected = np.array(KARATE.edges), nx.to_numpy_array(KARATE, weight=None)
    np.savez("a.npz", edge_index=edges.T, y=np.arange(34) % 3)
    assert_array_equal(read_data("a.npz", edges=True).labels, np.arange(34) % 3)
    np.savetxt("part1", edges[:30])
    np.savetxt("part2", edges[30:], fmt="%d")
    for path in ("a.npz", "part*"):
        assert_array_equal(read_data(path, edges=True).X.toarray(), expected)


def test_repeats_add_up_and_names_stay_as_written():
    Path("a").write_text("007,#tag,1\n007,#tag,2\n#tag,007,1\n#tag,NA,5\n")
    assert_array_equal((data := read_data("a", edges=True)).X.toarray(), [[0, 3, 0], [3, 0, 5], [0, 5, 0]])
    assert data.feature_names == ["007", "#tag", "NA"]


@pytest.mark.parametrize("last", ["c,d,-1", "c,d,much", "c,d", "c,,1", "c,d,1,2"])
def test_a_faulty_edge_is_named(last):
    Path("a").write_text(f"a,b,1\nb,c,2\na,c,1\n{last}\n")
    with pytest.raises(ValueError, match=r"[Rr]ow 4 "):
        read_data("a", edges=True)


@pytest.mark.parametrize("names", [list("abcde"), ["10", "20", "30", "40", "50"]])
@pytest.mark.parametrize("blank", ["", "-"])
@pytest.mark.parametrize(
    "shown",
    [np.tri(5), np.tri(5, k=-1), np.tri(5).T, np.tri(5, k=-1).T, 1 - np.eye(5)],
    ids=["lower", "strictly lower", "upper", "strictly upper", "no diagonal"],
)
def test_a_table_of_pairs_is_completed(names, blank, shown):
    pd.DataFrame(np.where(shown, D, np.nan), names, names).to_csv("a", na_rep=blank, sep=";", decimal=",")
    assert_array_equal((data := read_data("a")).X, D)
    assert data.feature_names == list(data.carried["index"]) == names


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("  a b c d\nb 3\nc 4 5\nd 5 4 3\ne 9 8 7 2.5\n", "abcde"),
        ("b,c,d,e\na,3,4,5,9\nb,,5,4,8\nc,,,3,7\nd,,,,2.5\n", "abcde"),
        ("5\na\nb 3\nc 4 5\nd 5 4 3\ne 9 8 7 2.5\n", "abcde"),
        ("Miles\na,0\nb,3,0\nc,4,5,0\nd,5,4,3,0\ne,9,8,7,2.5,0\n", "abcde"),
        ("3\n4 5\n5 4 3\n9 8 7 2.5\n", None),
        ("0,,,,\n3,0,,,\n4,5,0,,\n5,4,3,0,\n9,8,7,2.5,0\n", None),
    ],
    ids=["R", "upper", "phylip", "title", "ragged", "unnamed"],
)
def test_triangles_as_they_are_printed(content, names):
    Path("a").write_text(content)
    assert_array_equal((data := read_data("a")).X, D)
    assert names is None or data.feature_names == list(names)


def test_a_weights_mark_is_not_guessed():
    Path("a").write_text('a,b,"1,200"\nb,c,900\n')
    with pytest.raises(ValueError, match=r"data\.decimal"):
        read_data("a", edges=True)
    assert read_data("a", edges=True, decimal=".").X.max() == 1200


@pytest.mark.parametrize("rows", ["x,1,,\ny,2,3,\nz,4,5,6\n", "x,1,0.5,0.2\ny,1,0.4,\nz,1,,\n"])
def test_gaps_that_only_look_like_a_triangle_stay_gaps(rows):
    Path("a").write_text("name,a,b,c\n" + rows)
    assert np.isnan(read_data("a").X).sum() == 3
