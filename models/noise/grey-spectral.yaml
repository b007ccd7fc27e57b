version: 1
source:
  file: grey-spectral.safetensors
  sha256: 8c49d6b2d944146fc39eee068a237bf57a3c3477e398995e6647b88047f2b1ed
