# Li, Pan and Zeng, "An Inexact Proximal MM Method for a Class of Nonconvex Composite Image
# Reconstruction Models", tables 2 to 5. Building and the other colour images are not to be had.
crop: null
deblurring:
  sweeps: 60
  epsilon: 90
  cases: # image, blur (average or gaussian), impulses, ν, ρ, the paper's PSNR with the box
    - [cameraman256, average, 0.3, 0.15, 5, 37.56]
    - [cameraman256, average, 0.7, 0.4, 0.6667, 27.75]
    - [house256, average, 0.9, 0.15, 0.1, 30.22]
inpainting:
  image: butterfly
  sweeps: 6
  strength: 0.5
  cases: # mask, impulses, ν, the paper's PSNR
    - [blocks, 0.0, 0.5, 21.00]
    - [text, 0.3, 0.8, 23.77]
texture: {side: 96, period: 17, noise: 0.01, sweeps: null, tv_strengths: [0.002, 0.006, 0.018]}

quick:
  crop: 32
  deblurring:
    sweeps: 4
    cases: [[cameraman256, average, 0.3, 0.15, 5, 37.56]]
  inpainting:
    sweeps: 1
    cases: [[text, 0.0, 0.3, 33.67]]
  texture: {side: 40, period: 9, sweeps: 5, tv_strengths: [0.006]}
