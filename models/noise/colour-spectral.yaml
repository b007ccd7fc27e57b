version: 1
source:
  file: colour-spectral.safetensors
  sha256: a149acc48a1d96f4ced4a5ac99a3c36797564acfdb2734ad9e06d73952b1499f
