# The bundled grey prior, which starts from the colour one.
version: 1
init: colour
channels: 1
steps: 2400
batch: 6
patch: 64
learning-rate: 0.002
weight-decay: 0.03
decay: 0.9
