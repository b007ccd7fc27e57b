version: 1
source:
  file: grey-spectral.safetensors
  sha256: 3f952f4519fce7bb4d5d1bac2d7d84776ea85dc2fca6c44f4be0b6f865cc8f95
