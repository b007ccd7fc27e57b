version: 1
description: The colour prior, in the form that takes the reader's description of the noise.
recipe: >-
  From the weights of `colour`, about four core-hours together with the reader,
  by `python -m pnp.training.reader`. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, degraded by pnp/training/chain.py. No real pair of noisy and clean images.
source:
  file: colour-spectral.safetensors
  sha256: b0db6a5222fb0e993a94489eb1c5a1d88976dad5508f508bfcc3369829eb32f4
