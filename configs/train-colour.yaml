# The bundled colour prior's last stage:
# pnp train --config train-colour --data FOLDER -o colour.safetensors
version: 1
init: colour
steps: 17700
batch: 8
patch: 76
sigma-min: 0.002
sigma-max: 0.27
artefacts: 0.17
quieter: 0.07
generated: 0.06
learning-rate: 0.004
weight-decay: 0.02
decay: 0.9
warmup: 50
refit: false
