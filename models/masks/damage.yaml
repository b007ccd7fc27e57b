version: 1
description: Finds dust, hairs, scratches, cracks and hot pixels, for --mask auto.
recipe: >-
  About 45 core-minutes of `python -m pnp.training.damage`, the last 37 of them resumed. Stored as float16.
data: >-
  BSDS500 (Arbeláez, Maire, Fowlkes and Malik; 396 of its training and test images), T91 (Yang,
  Wright, Huang and Ma) and General-100 (Dong, Loy and Tang), less any that match a test image;
  their sources state no licence. CID22 (Sneyers, Ben Baruch and Vaxman; 209 images; CC BY-SA 4.0).
  GB82 (Rosato; 25 images; CC0). Generated print, textures, specimens and damage.
source:
  file: damage.safetensors
  sha256: 4736ce91d3e5a440bd8789dc946bc6b347f997ae88e4926bc946817f7d4adea3
