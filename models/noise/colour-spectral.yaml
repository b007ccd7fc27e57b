version: 1
source:
  file: colour-spectral.safetensors
  sha256: 01589fba1ba51f7bf94c097e798574aa7302a8af89fef37fd349d442cbc3bf88
