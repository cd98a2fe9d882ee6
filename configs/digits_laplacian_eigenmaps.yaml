# Laplacian eigenmaps of the 1,797 handwritten digits that ship with scikit-learn.
data: {name: digits}
method: {name: laplacianeigenmaps}
device: auto
seed: 0
output: runs/digits_laplacian_eigenmaps
