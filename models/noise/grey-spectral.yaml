version: 1
source:
  file: grey-spectral.safetensors
  sha256: d5c92bf90f9f376b333be0e5d79132fe35fea99d3a424ad3146e73db5ad70745
