# From the project's folder: gpumaps run configs/digits_own_network.yaml --trust-code
data:
  name: digits
  standardize: true
method:
  name: map
  encoder: {class: configs.own_classes.Small, width: 16, head: anchors}
  loss: {class: configs.own_classes.Springs, repulsion: 30}
  optimizer: {class: torch.optim.AdamW, weight_decay: 0.01}
  validation_fraction: 0.1
