# The paper names neither its image, its 5×5 kernel, its levels nor its number of separate solves.
image: cameraman
size: 128
kernel: box:5
noise: 0.03
levels: 4
seed: 0
range: [0.001, 0.1]
solves: 20
sweeps: 5000
tol: 1.0e-6
sequences: # without a strength, a sequence ends at the corner of the curve
  (19): {shape: power, first: 10, rate: 1.01}
  (20): {shape: clipped, first: 10, rate: 0.99}
  (21): {shape: geometric, first: 10, rate: 0.9}
  (22): {shape: geometric, first: 100, rate: 0.9, strength: 0.001}
  (20) over the whole range: {shape: clipped, first: 100, rate: 0.99, strength: 0.001}
quick:
  size: 32
  solves: 6
  range: [0.01, 0.1]
  sweeps: 300
  tol: 1.0e-4
  sequences:
    (22): {first: 10, strength: 0.01}
    (20) over the whole range: {first: 10, strength: 0.01}
