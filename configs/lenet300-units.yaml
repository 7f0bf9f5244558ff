# l0pen train: LeNet-300-100 cut to 130 inputs and 58 and 29 neurons, which is 9512 weights.
model: lenet300
structure: columns
units: {fc1: 130, fc2: 58, fc3: 29}
epochs: 60
final_phase: 0.65
label_smoothing: 0.1
shift: 1
