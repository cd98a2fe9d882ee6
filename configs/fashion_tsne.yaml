# t-SNE of all 70,000 Fashion-MNIST images, with pixels divided by 255.
data: {name: fashion_mnist}
method: {name: tsne}
device: auto
seed: 0
output: runs/fashion_tsne
