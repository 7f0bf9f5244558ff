# l0pen train: LeNet-300-100 with whole inputs and neurons removed.
model: lenet300
structure: columns
units: {fc1: 170, fc2: 46, fc3: 30}
epochs: 60
label_smoothing: 0.1
