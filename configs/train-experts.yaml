# The recipe of weights/experts.safetensors; models/experts/student-t.yaml names its images.
side: 5
noise: 25/255
steps: 900
batch: 8
patch: 32
sweeps: 40
iterations: 15
learning_rate: 0.05
seed: 0
