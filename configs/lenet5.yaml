# l0pen train: LeNet-5 with one weight in 300.
model: lenet5
nonzeros: 1435
epochs: 20
batch_size: 128
