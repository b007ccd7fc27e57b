version: 1
description: Finds dust, hairs, scratches, cracks and hot pixels, for --mask auto.
recipe: >-
  About 110 core-minutes of `python -m pnp.training.damage`, the first 45 with fewer blocks. Stored as float16.
data: >-
  BSDS500 (Arbeláez, Maire, Fowlkes and Malik; 396 of its training and test images), T91 (Yang,
  Wright, Huang and Ma) and General-100 (Dong, Loy and Tang), less any that match a test image;
  their sources state no licence. CID22 (Sneyers, Ben Baruch and Vaxman; 209 images; CC BY-SA 4.0).
  GB82 (Rosato; 25 images; CC0). Generated print, textures, specimens and damage.
source:
  file: damage.safetensors
  sha256: 35db0eee74294af693bb5aa3101207432a8a457499949e16dbfd34244a945c5e
