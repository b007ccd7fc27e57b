# Reads the level of a camera's noise from ratios of spectra and slopes; see pnp/estimation/grain.py.
version: 1
recipe: About a quarter of an hour on one core, by `python -m pnp.training.grain FOLDER weights`.
data: The images of the colour model's card, with simulated noise. No real noise was used.
source:
  file: grain.safetensors
  sha256: 01a5d1f857f762d7b9951f003edeae705367f65925f16603136ce840e59fb405
