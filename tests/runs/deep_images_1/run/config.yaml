device: auto
backend: auto
seed: 0
plan_version: 3
checkpoint_every: null
output: run
data:
  path: images
  transpose: false
  edges: false
  missing: error
  rules: 3
  standardize: false
  supervised: false
  pretrained: facebook/dinov2-small
method:
  name: pca
  encoder: null
  learning_rate: null
  max_iter: null
  n_components: 2
  solver: auto
  standardize: false
  whiten: false
