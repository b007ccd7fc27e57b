version: 1
description: The colour prior, in the form that takes the reader's description of the noise.
recipe: >-
  From the weights of `colour`, about two and a half core-hours together with the reader,
  by `python -m pnp.training.reader`. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, degraded by pnp/training/chain.py. No real pair of noisy and clean images.
source:
  file: colour-spectral.safetensors
  sha256: 2342b7a72efec9a6b2c92c07637bd2261276cc5419e63dc6e8f5a603bba5eea7
