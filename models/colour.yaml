version: 1
description: The default prior for colour images, for any σ and any units.
recipe: >-
  5.9 core-hours in all: 85 minutes as a network that depended on units, about 145 on 64-pixel
  patches after making it equivariant, and 125 as in configs/train-colour.yaml. Stored as float16.
data: >-
  BSDS500 (Arbeláez, Maire, Fowlkes and Malik; 396 of its training and test images), T91 (Yang,
  Wright, Huang and Ma) and General-100 (Dong, Loy and Tang), less any that match a test image;
  their sources state no licence. CID22 (Sneyers, Ben Baruch and Vaxman; 209 images; CC BY-SA 4.0).
  GB82 (Rosato; 25 images; CC0). Generated text, line art, discs, speckle, fields, stars and filaments.
architecture:
  channels: 3
  widths: [32, 64, 128]
  blocks: [1, 2, 2]
  activation: silu
  fold: 1
  normalised: true
  equivariant: true
source:
  file: colour.safetensors
  sha256: f14256e64d80fd0b2a205ac48f02d572231ba6ed48b71f44f56c76bb1bce2d0f
scores: # PSNR in dB; docs/reference/models.md has the method
  cbsd68: {15: 33.93, 25: 31.19, 50: 27.73}
  set3c: {deblur: 28.32, enlarge: 26.53}
halo: 24
# [c, p, q] means c·(noise/0.03)^p·(passband/0.15)^q; see docs/reference/models.md.
defaults:
  deblur: {strength: [0.173, 1.37, 0.4], sigma: [0.0402, 0.3, -0.18]}
  enlarge: {strength: [0.115, 1.67, 0.4], sigma: [0.0496, 0.22, -0.18]}
  inpaint: {strength: [0.441, 1.14, -0.03], sigma: [0.0215, 0.26, 0.07]}
  denoise: {strength: [0.01, 0, 0], sigma: [0.03, 1, 0]}
