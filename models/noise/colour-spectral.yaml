version: 1
source:
  file: colour-spectral.safetensors
  sha256: c72daea02bb438c527a0e6ce39457856d2d4be70cf11933861a8dca93674ba45
