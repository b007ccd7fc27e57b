version: 1
source:
  file: reader.safetensors
  sha256: c0c09cfe944e275cd6d3b8db440bbaa36fba2aa480c5d1283351e4655235a220
