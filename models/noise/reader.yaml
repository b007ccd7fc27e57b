version: 1
description: Reads the noise's level for each place, and its spectrum, from the pixels.
recipe: >-
  About half a core-hour alone, and then four together with the two spectral priors,
  by `python -m pnp.training.reader`. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, degraded by pnp/training/chain.py. No real pair of noisy and clean images.
source:
  file: reader.safetensors
  sha256: 3a4746607d2b63d9442c66a6f97a4800584ed91407ecdb3f27ded1e1e88ad29f
