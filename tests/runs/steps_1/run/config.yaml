device: auto
backend: auto
seed: 0
plan_version: 3
checkpoint_every: null
output: run
data:
  path: rows.csv
  rules: 3
  missing: median
  standardize: true
  supervised: false
method:
  name: pca
  encoder: null
  learning_rate: null
  max_iter: null
  n_components: 2
  solver: auto
  standardize: false
  whiten: false
