# A convolutional variational autoencoder of the digits.
data: {name: digits}
method:
  name: vae
  encoder: conv
device: auto
seed: 0
output: runs/digits_vae
