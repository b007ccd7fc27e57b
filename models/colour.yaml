version: 1
architecture: {channels: 3, widths: [32, 64, 128], blocks: [1, 2, 2], activation: silu, fold: 1, normalised: true}
source:
  file: colour.safetensors
  sha256: 4220fb31301db203744d58dc879de683e6b784f16e4947d7113f422541067393
halo: 16
defaults:
  deblur: {strength: [0.11, 1.42, 0.5], sigma: [0.05, 0.35, 0]}
  enlarge: {strength: [0.08, 1.2, 0.2], sigma: [0.052, 0.35, 0]}
  inpaint: {strength: [0.3, 1.2, 0], sigma: [0.04, 0.2, 0]}
  denoise: {strength: [0.05, 0, 0], sigma: [0.03, 1, 0]}
