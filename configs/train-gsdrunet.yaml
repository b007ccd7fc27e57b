# The full-size GS-DRUNet, trained as by Hurault, Leclaire and Papadakis: the squared error of D,
# σ uniform up to 50/255, Adam at 1e-4, and 16 patches of 128². It needs a GPU. The number of steps
# and the linear decay are our choice. Add --init gsdrunet to fine-tune the official weights.
version: 1
channels: 3
widths: [64, 128, 256, 512]
blocks: [2, 2, 2, 2]
fold: 1
activation: elu
normalised: false
steps: 800000
batch: 16
patch: 128
sigma-min: 0
sigma-max: 50/255
balanced: false
optimizer: adam
learning-rate: 1e-4
decay: 0.8
