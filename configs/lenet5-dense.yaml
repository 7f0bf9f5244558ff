# l0pen train: LeNet-5 without pruning, to compare lenet5-units with.
model: lenet5
sparsity: 0
epochs: 6
batch_size: 128
label_smoothing: 0.1
