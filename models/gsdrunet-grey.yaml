version: 1
description: The official GS-DRUNet. It is downloaded on first use, under its authors' terms.
credit: Hurault, Leclaire and Papadakis, "Gradient Step Denoiser for convergent Plug-and-Play"
architecture:
  channels: 1
  widths: [64, 128, 256, 512]
  blocks: [2, 2, 2, 2]
  activation: elu
  fold: 1
  normalised: false
source:
  repository: deepinv/gradientstep
  file: GSDRUNet_grayscale_torch.ckpt
# We have not had this file, so it has no checksum, and the halo and the defaults are not measured.
# The halo is twice the Block-PHILA paper's. Deblurring and enlarging take that paper's λ and σ.
halo: 32
defaults:
  deblur: {strength: [0.075, 0, 0.25], sigma: [0.054, 1, 0]}
  enlarge: {strength: [0.065, 0, 0], sigma: [0.06, 1, 0]}
  inpaint: {strength: [0.1, 0, 0], sigma: [0.05, 0.5, 0]}
  denoise: {strength: [0.05, 0, 0], sigma: [0.03, 1, 0]}
