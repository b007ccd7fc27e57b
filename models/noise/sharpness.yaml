version: 1
description: Reads how much harder a small picture is than a bicubic reduction would leave it.
recipe: About 35 core-minutes of `python -m pnp.training.sharpness`, in three runs. Stored as float16.
data: >-
  The photographs and generated pictures that models/colour.yaml credits, and the generated scenes of
  pnp/training/scenes.py, reduced by Pillow's five filters.
source:
  file: sharpness.safetensors
  sha256: 6f123e06b6152af7761ab41842bba5bf34e3074b55a0e03d9fd8c074f6083806
