version: 1
source:
  file: reader.safetensors
  sha256: 1295596a3a9462a63d9727fe5713bdfe842beafc2f5495cf4b6ded4fb5e14e8f
