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
  sha256: c14af72f746f8e433b995f69cef0d443fc2443b87fc743fa73e7d547ed02a873
