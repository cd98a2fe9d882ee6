# A contrastive map of the 1,797 handwritten digits that ship with scikit-learn.
data: {name: digits}
method: {name: contrastive}
device: auto
seed: 0
output: runs/digits_contrastive
