# l0pen train: LeNet-300-100 with whole inputs and neurons removed.
model: lenet300
structure: columns
units: {fc1: 130, fc2: 58, fc3: 32}
epochs: 60
label_smoothing: 0.1
