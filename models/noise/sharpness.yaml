version: 1
description: Reads how much harder a small picture is than a bicubic reduction would leave it.
recipe: About five core-minutes of `python -m pnp.training.sharpness`. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, reduced by Pillow's five filters.
source:
  file: sharpness.safetensors
  sha256: 7b65f833b373a17dcdad343e25f2be470c7d8af0f6d1d2b9723d2de74a32103a
