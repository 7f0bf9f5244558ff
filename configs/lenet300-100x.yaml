# l0pen train: LeNet-300-100 with one weight in 100.
model: lenet300
sparsity: 0.99
epochs: 50
label_smoothing: 0.05
distortion: 0.5
