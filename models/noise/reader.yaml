version: 1
source:
  file: reader.safetensors
  sha256: e0baf244699964e8f2cc26cfc7185d0ae89f4473669fc80f7cd35c885defa4a1
