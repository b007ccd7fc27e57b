version: 1
source:
  file: colour-spectral.safetensors
  sha256: 944668703f8687c6624795b2684115c8437a5b911a04432c428f0f99bac1bfc6
