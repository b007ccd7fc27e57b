version: 1
source:
  file: reader.safetensors
  sha256: 91241a30a9261758cfcc993d195a3503aee4784645417904f6640125d4bc803d
