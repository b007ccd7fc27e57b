version: 1
description: Reads the noise's level for each place, and its spectrum, from the pixels.
recipe: >-
  About half a core-hour alone, and then four together with the two spectral priors,
  by `python -m pnp.training.reader`. The last run, of eight minutes at --rate 0.08, counts
  three quarters, and the weights before it a quarter. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, degraded by pnp/training/chain.py. No real pair of noisy and clean images.
source:
  file: reader.safetensors
  sha256: f2a423b67939b41b03465eb0283eb9cd9edb64c1d2e9a2b768bb7dc8539aa4f4
