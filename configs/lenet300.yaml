# l0pen train: LeNet-300-100 at 99.5% zeros, with the library's defaults.
model: lenet300
sparsity: 0.995
optimizer: adamw
epochs: 15
