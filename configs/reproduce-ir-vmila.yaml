# Bonettini, Pezzi, Prato and Rebegoldi, "On an iteratively reweighted linesearch based algorithm
# for nonconvex composite optimization", sections 4.1 and 4.2.
text:
  words: Pack my box with 5 dozen liquor jugs, then wait for the lens to focus
  shape: [144, 240]
  size: 40
  kernel: disk:15
  noise: 0.01
  variation: 1.0e-4
  smoothing: 0.09
  bimodal: 1.0e-4
  sweeps: 1000
  tol: 1.0e-7
  tv_strengths: [3.5e-5, 5.0e-5, 7.0e-5, 1.0e-4, 1.4e-4]
  tv_sweeps: 100
  paper: # seconds, PSNR, outer iterations
    IR-VMILA BB: [10.09, 28.03, 10]
    IR-VMILA BBS: [21.35, 27.95, 16]
    IR-VMILA step 1: [397.53, 27.95, 333]
    IR-VMILA step 1/L: [431.60, 27.96, 354]
    ISTA: [56.39, 25.51, 1000]
    ISTA backtracking: [81.85, 28.00, 1000]
    VMILAn: [16.39, 26.63, 183]
molecules:
  options: {psf_sigma: 110, pixel_size: 100, scale: 4}
  frames: [21, 23] # the defaults were chosen on frames 1 to 20
  side: 64 # of simulated frames
  steps: 450
  paper: # Jaccard within 0, 2 and 4 fine pixels
    IR-VMILA BB: [0.0542, 0.4868, 0.5579]
    ISTA backtracking: [0.0545, 0.4891, 0.5633]
    C2FB: [0.0537, 0.4846, 0.5531]

quick:
  text: {shape: [48, 64], size: 20, kernel: "disk:4", sweeps: 8, tv_strengths: [2.4e-4], tv_sweeps: 8}
  molecules: {frames: [21, 21], side: 16, steps: 100}
