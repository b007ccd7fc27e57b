version: 1
source:
  file: grey-spectral.safetensors
  sha256: 6dab656de030b2473b0da6f79a01d256bcc1582e1426d8b8c54af18ba3bce72f
