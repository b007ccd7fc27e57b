version: 1
source:
  file: reader.safetensors
  sha256: f3233a689e9398da442012cae6f97244add0b506cdaeba1c784ccd3fe18e371e
