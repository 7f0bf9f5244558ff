# l0pen dictionary: one dictionary for all 60,000 MNIST images, learnt in minibatches.
dataset: mnist
shared: true
atoms: [128]
rho: 0.1
epochs: 3
