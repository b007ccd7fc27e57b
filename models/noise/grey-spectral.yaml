version: 1
description: The grey prior, in the form that takes the reader's description of the noise.
recipe: >-
  From the weights of `grey`, about four core-hours together with the reader,
  by `python -m pnp.training.reader`. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, degraded by pnp/training/chain.py. No real pair of noisy and clean images.
source:
  file: grey-spectral.safetensors
  sha256: 2f0f3362082787317aaf2cd583e9d6743a86572e8a1f95ddccba817d339ee3d0
