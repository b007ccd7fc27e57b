version: 1
description: The colour prior, in the form that takes the reader's description of the noise.
recipe: >-
  From the weights of `colour`, about five core-hours together with the reader,
  by `python -m pnp.training.reader`. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, degraded by pnp/training/chain.py. No real pair of noisy and clean images.
source:
  file: colour-spectral.safetensors
  sha256: d4b271d6179b41dcafaa741430119a5ee3f57562fcfd30e8a9c647b072abf0ef
