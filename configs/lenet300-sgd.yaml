# l0pen train: LeNet-300-100 at 99.5% zeros under SGD, with the library's defaults.
model: lenet300
sparsity: 0.995
optimizer: sgd
epochs: 15
