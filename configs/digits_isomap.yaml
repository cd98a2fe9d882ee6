# Isomap of the 1,797 handwritten digits that ship with scikit-learn.
data: {name: digits}
method: {name: isomap}
device: auto
seed: 0
output: runs/digits_isomap
