# l0pen train: LeNet-300-100 cut to 130 inputs and 58 and 29 neurons, which is 9512 weights.
model: lenet300
structure: columns
units: {fc1: 130, fc2: 58, fc3: 29}
alpha0: 0.022
last_alpha: 0.13
final_phase: 0.5
epochs: 120
lr: 4e-3
label_smoothing: 0.03
distortion: 0.7
