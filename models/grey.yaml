version: 1
architecture: {channels: 1, widths: [32, 64, 128], blocks: [1, 2, 2], activation: silu, fold: 1, normalised: true}
source:
  file: grey.safetensors
  sha256: 845dfd96911c8fdb8f6eb27d58bea7ea5693bb711ccf13bb0d83b0dbd597f0f2
halo: 16
defaults:
  deblur: {strength: [0.0904, 1.27, 0.37], sigma: [0.0495, 0.39, -0.03]}
  enlarge: {strength: [0.137, 1.57, -0.13], sigma: [0.0414, 0.27, 0.03]}
  inpaint: {strength: [0.3, 1.2, 0], sigma: [0.04, 0.2, 0]}
  denoise: {strength: [0.05, 0, 0], sigma: [0.03, 1, 0]}
