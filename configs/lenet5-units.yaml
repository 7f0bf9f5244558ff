# l0pen train: LeNet-5 with whole filters and neurons removed, ready for shrink().
model: lenet5
structure: rows
units: {conv1: 5, conv2: 25, fc1: 100}
final_phase: 0.3
epochs: 6
batch_size: 128
label_smoothing: 0.1
