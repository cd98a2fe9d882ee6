# Metric MDS of the 1,797 handwritten digits that ship with scikit-learn.
data: {name: digits}
method: {name: mds}
device: auto
seed: 0
output: runs/digits_mds
