version: 1
source:
  file: grey-spectral.safetensors
  sha256: f1083e39481bdb5b615609263e0d3c3a621aac8e8dc73fd23fc4c60e9acf37c1
