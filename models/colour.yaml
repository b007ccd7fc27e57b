version: 1
architecture: {channels: 3, widths: [32, 64, 128], blocks: [1, 2, 2], activation: silu, fold: 1, normalised: true}
source:
  file: colour.safetensors
  sha256: d2c08deb5379f5e8f6507dfb0dd5afb6ca13d264f0db67e0926ad1c832a95e42
halo: 16
defaults:
  deblur: {strength: [0.0904, 1.27, 0.37], sigma: [0.0495, 0.39, -0.03]}
  enlarge: {strength: [0.137, 1.57, -0.13], sigma: [0.0414, 0.27, 0.03]}
  inpaint: {strength: [0.394, 1.2, -0.12], sigma: [0.0285, 0.2, 0.06]}
  denoise: {strength: [0.0414, 0.11, 0], sigma: [0.0305, 1.02, 0]}
