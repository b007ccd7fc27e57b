version: 1
description: The grey prior, in the form that takes the reader's description of the noise.
recipe: >-
  From the weights of `grey`, about five core-hours together with the reader,
  by `python -m pnp.training.reader`. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, degraded by pnp/training/chain.py. No real pair of noisy and clean images.
source:
  file: grey-spectral.safetensors
  sha256: 4aab22bef0bf74e604d2005bf5a8e2aabffc60ac7c5ac5873ec33385e2fd77a4
