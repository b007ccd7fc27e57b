version: 1
source:
  file: colour-spectral.safetensors
  sha256: f3f8721be9cdfe13456606b1b2233f7ba9a80e57d4e591636b129924a63bc461
