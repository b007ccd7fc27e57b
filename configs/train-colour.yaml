# The bundled colour prior: pnp train --config train-colour --data FOLDER -o colour.safetensors
version: 1
channels: 3
steps: 21295
batch: 6
patch: 64
learning-rate: 0.006
weight-decay: 0.03
warmup: 40
decay: 0.75
