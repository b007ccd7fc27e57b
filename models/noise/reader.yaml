version: 1
source:
  file: reader.safetensors
  sha256: da2042f46b8ca5f901a8bb66db4057dfc62706365eaadb726bcab83ef070acaf
