# The left halves of MNIST's training images against the right halves.
# Point data.root at the folder that holds MNIST/raw, or add data.download=true.
data:
  name: mnist
  root: data
ridge: 1e-4
