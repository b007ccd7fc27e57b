# Does the work of grain.yaml's network on images that are known to be blurred.
version: 1
recipe: About ten minutes on one core, by `python -m pnp.training.grain FOLDER weights`.
data: The images of the colour model's card, with simulated blur and noise. No real noise was used.
source:
  file: grain-blurred.safetensors
  sha256: 78f9794da65438ef8fb7d3d6aa175e94424e59d4dafc1b3fee7fc8655011868b
