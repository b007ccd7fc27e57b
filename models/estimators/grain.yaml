# Reads the level of a camera's noise from ratios of spectra; see pnp/estimation/grain.py.
version: 1
recipe: About six minutes on one core, by `python -m pnp.training.grain FOLDER grain.safetensors`.
data: The images of the colour model's card, with simulated noise. No real noise was used.
source:
  file: grain.safetensors
  sha256: ebb96daa558f5e49a9877a50caa64a75621afa58ce51d8bdce658065b0c3ae68
