# A weighted sum of two losses, under a network.
data: {name: digits}
method:
  name: map
  loss: {fuzzy_cross_entropy: {n_neighbors: 10}, kl_divergence: {weight: 0.5}}
  encoder: mlp
device: auto
seed: 0
output: runs/digits_map
