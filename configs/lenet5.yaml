# l0pen train: LeNet-5 with one weight in 300.
model: lenet5
nonzeros: 1435
epochs: 30
batch_size: 128
label_smoothing: 0.05
distortion: 0.7
