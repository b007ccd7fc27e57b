version: 1
architecture: {channels: 1, widths: [32, 64, 128], blocks: [1, 2, 2], activation: silu, fold: 1, normalised: true}
source:
  file: grey.safetensors
  sha256: b51ab3eb9cfb73aeaf5c501cb70f169bd46947796dfaacd42c83de798c2c2dfc
halo: 16
defaults:
  deblur: {strength: [0.0904, 1.27, 0.37], sigma: [0.0495, 0.39, -0.03]}
  enlarge: {strength: [0.137, 1.57, -0.13], sigma: [0.0414, 0.27, 0.03]}
  inpaint: {strength: [0.394, 1.2, -0.12], sigma: [0.0285, 0.2, 0.06]}
  denoise: {strength: [0.0414, 0.11, 0], sigma: [0.0305, 1.02, 0]}
