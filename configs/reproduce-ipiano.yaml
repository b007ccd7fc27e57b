example:
  starts: [[-2, -2], [-2, 3], [3, -2], [3, 3]] # the paper lists none
  sweeps: 400
denoising:
  image: cameraman
  size: 96
  sweeps: 3000
  inertias: [0, 0.2, 0.4, 0.6, 0.8, 0.95]
  tolerances: [100, 10, 1, 0.1, 1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5]
  models: # energies are divided by `unit`, which makes the data term about one a pixel
    gaussian:
      noise: 25/255
      unit: 0.00961
      paper:
        1e3: {"0": 260, "0.2": 182, "0.4": 116, "0.6": 66, "0.8": 56, "0.95": 214, L-BFGS: 43}
        1e-5: {"0": 1949, "0.2": 1300, "0.4": 827, "0.6": 494, "0.8": 270, "0.95": 569, L-BFGS: 154}
    impulse:
      noise: 0.25
      unit: 0.125
      paper:
        1e3: {"0": 390, "0.2": 272, "0.4": 174, "0.6": 96, "0.8": 64, "0.95": 215, L-BFGS: 223}
        1e-5: {"0": 2364, "0.2": 1530, "0.4": 968, "0.6": 557, "0.8": 233, "0.95": 575, L-BFGS: 372}
compression:
  size: 256
  sweeps: 1000
  images: # λ, and the paper's energy, density, MSE and MSE with optimised grey values
    trui: [0.0036, 21.574, 4.98, 17.31, 16.89]
    peppers: [0.0034, 20.632, 4.84, 19.50, 18.99]
    walter: [0.0018, 10.246, 4.82, 8.29, 8.03]
quick:
  example: {sweeps: 200}
  denoising: {size: 24, sweeps: 150, inertias: [0, 0.8], tolerances: [1, 0.1]}
  compression: {size: 32, sweeps: 100}
