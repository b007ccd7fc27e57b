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
  sha256: 34d5a3926c9846abf07a23315d49a90040dcdd5474810d3024641535d1f363cb
