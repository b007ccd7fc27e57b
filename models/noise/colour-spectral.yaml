version: 1
source:
  file: colour-spectral.safetensors
  sha256: d184dda9e4753a4b3c57e2cf3591b0ee80340ed5be98035860b3ba5150edfb85
