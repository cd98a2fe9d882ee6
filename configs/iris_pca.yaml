# The first two principal components of 150 irises.
data: {name: iris}
method: {name: pca}
device: auto
seed: 0
output: runs/iris_pca
