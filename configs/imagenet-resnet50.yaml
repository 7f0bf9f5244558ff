# l0pen train: ResNet-50 on ImageNet at 90% zeros. NOT RUN: it is the usual recipe, untested here.
# Pass --data with a folder that holds train/ and val/, each with a folder for each class.
model: resnet50
dataset: folders
image_size: 224
sparsity: 0.9
epochs: 100
batch_size: 256
optimizer: sgd
lr: 0.1
weight_decay: 5e-5
label_smoothing: 0.1
accelerator: gpu
devices: auto
precision: bf16-mixed
