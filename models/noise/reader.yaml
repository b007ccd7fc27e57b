version: 1
description: Reads the noise's level for each place, and its spectrum, from the pixels.
recipe: >-
  About half a core-hour alone, and then five together with the two spectral priors,
  by `python -m pnp.training.reader`. The last run, of 55 minutes at --rate 0.2, counts 0.3, and
  the weights before it 0.7. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, degraded by pnp/training/chain.py. No real pair of noisy and clean images.
source:
  file: reader.safetensors
  sha256: 7c149b1ac43d54d03ee1c6d8252a2b2f4720a416be4b06d49777ebf29a7b2931
