# The experiments of Porta, Rebegoldi and Sebastiani, "Block-coordinate Plug-And-Play Methods with
# Armijo-like line-search for Image Restoration". `official` holds the paper's λ and σ, used with its
# network. `paper` holds its PSNR and iterations for each block count, as means over Set3C. Runs end
# at the paper's tolerance.
version: 1
solvers: [gs-pnp, phila-v1, phila-v2, phila-v3, phila-v4, phila-v5, phila-v6, phila-v7, phila-v8]
blocks: [1, 2, 4]
tolerance: 1.0e-5
side: null
max_sweeps: null
memory: {side: 256, blocks: [1, 2, 4, 8, 16]}
quick:
  blocks: [1, 4]
  side: 48
  max_sweeps: 4
  memory: {side: 128, blocks: [4]}
tasks:
  deblurring:
    options: {kernel: "gaussian:1.6", noise: 0.03}
    official: {strength: 0.075, sigma: 0.054}
    paper:
      1:
        gs-pnp: [28.52, 32]
        phila-v1: [28.27, 12]
        phila-v2: [28.53, 15]
        phila-v3: [28.68, 15]
        phila-v4: [28.52, 32]
        phila-v5: [27.59, 35]
        phila-v6: [27.49, 50]
        phila-v7: [27.77, 43]
        phila-v8: [26.96, 29]
      2:
        phila-v1: [28.45, 19]
        phila-v2: [28.01, 22]
        phila-v3: [28.52, 23]
        phila-v4: [28.42, 49]
        phila-v5: [27.39, 59]
        phila-v6: [26.74, 41]
        phila-v7: [27.26, 57]
        phila-v8: [26.42, 34]
      4:
        phila-v1: [28.28, 37]
        phila-v2: [27.81, 36]
        phila-v3: [28.44, 38]
        phila-v4: [28.23, 73]
        phila-v5: [26.63, 63]
        phila-v6: [26.88, 96]
        phila-v7: [26.65, 60]
        phila-v8: [26.30, 54]
  super-resolution:
    options: {kernel: "gaussian:1.6", noise: 0.03, scale: 2, sampling: corner}
    official: {strength: 0.065, sigma: 0.06}
    paper:
      1:
        gs-pnp: [27.00, 47]
        phila-v1: [27.11, 21]
        phila-v2: [26.92, 19]
        phila-v3: [27.12, 26]
        phila-v4: [27.00, 47]
        phila-v5: [26.90, 47]
        phila-v6: [26.80, 52]
        phila-v7: [27.04, 29]
        phila-v8: [26.63, 46]
      2:
        phila-v1: [27.11, 26]
        phila-v2: [26.64, 27]
        phila-v3: [27.13, 43]
        phila-v4: [26.94, 77]
        phila-v5: [26.56, 56]
        phila-v6: [26.36, 58]
        phila-v7: [26.93, 41]
        phila-v8: [26.37, 70]
      4:
        phila-v1: [27.12, 42]
        phila-v2: [26.41, 42]
        phila-v3: [27.10, 61]
        phila-v4: [26.78, 110]
        phila-v5: [26.17, 76]
        phila-v6: [26.21, 100]
        phila-v7: [26.61, 61]
        phila-v8: [26.24, 118]
