device: auto
backend: auto
seed: 0
plan_version: 3
checkpoint_every: null
output: table
data:
  path: rows.csv
  transpose: false
  edges: false
  batch:
  - donor
  missing: neighbors
  rules: 3
  standardize: false
  supervised: false
  normalize: arcsinh
  views:
    u:
      columns:
      - a
      - b
      weight: 1.0
      metric: euclidean
    v:
      columns:
      - c
      - d
      weight: 1.0
      metric: euclidean
method:
  name: pca
  encoder: null
  learning_rate: null
  max_iter: null
  n_components: 2
  solver: auto
  standardize: false
  whiten: false
