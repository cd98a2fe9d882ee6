# An autoencoder whose map is also pulled into clusters by UMAP's loss.
data: {name: digits}
method:
  name: autoencoder
  encoder: {name: mlp, hidden: [128, 128]}
  loss: {fuzzy_cross_entropy: {weight: 0.1}}
device: auto
seed: 0
output: runs/digits_autoencoder
