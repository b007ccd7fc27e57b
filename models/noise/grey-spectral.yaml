version: 1
source:
  file: grey-spectral.safetensors
  sha256: 907d0adda896cbb76f8596f9a4d23358dff2919c9880179eb430b62c40c7e511
