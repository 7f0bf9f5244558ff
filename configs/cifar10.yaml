# l0pen train: ResNet-8 on CIFAR-10 at 95% zeros. It downloads the data if absent.
model: resnet8
dataset: cifar10
sparsity: 0.95
epochs: 30
