# Two axes of 178 wines, each made of a few of their 13 measurements.
data: {name: wine, standardize: true}
method: {name: sparsepca, l1: 1.0}
device: auto
seed: 0
output: runs/wine_sparse_pca
