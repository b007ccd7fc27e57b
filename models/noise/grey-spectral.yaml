version: 1
description: The grey prior, in the form that takes the reader's description of the noise.
recipe: >-
  From the weights of `grey`, about two and a half core-hours together with the reader,
  by `python -m pnp.training.reader`. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, degraded by pnp/training/chain.py. No real pair of noisy and clean images.
source:
  file: grey-spectral.safetensors
  sha256: b797a347dc1de56f4507a7eeb4d290735362437fe1b3ae69d64c76cf93218879
