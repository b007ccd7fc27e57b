# Reads the level of a camera's noise from ratios of spectra and slopes; see pnp/estimation/grain.py.
version: 1
recipe: About 50 minutes on one core, by `python -m pnp.training.grain FOLDER weights`.
data: The images of the colour model's card and generated print, with simulated cameras and photon counts. No real noise was used.
source:
  file: grain.safetensors
  sha256: 47757cb4c2a99f7d28b915a01eea1f165f6e041006ff287dec668613c29cee4f
