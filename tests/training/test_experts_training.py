import argparse

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

import pnp
from pnp.cli import train_experts
from pnp.operators import Identity
from pnp.solvers import solve
from pnp.solvers.ipiano import IPiano
from pnp.terms import LeastSquares, Problem
from pnp.terms.experts import FieldOfExperts
from pnp.training.experts import implicit_loss


def test_the_implicit_gradient_matches_differences_of_whole_solves():
    random = np.random.default_rng(0)
    shapes = [(3, 3, 3), (3, 3, 3), (2, 1, 6, 5), (2, 1, 6, 5)]
    filters, change, clean, noisy = (torch.from_numpy(random.normal(0, 0.3, s)) for s in shapes)
    weights = torch.full((3,), 0.5).double()

    def minimiser(bank):
        problem = Problem(FieldOfExperts(bank, weights), LeastSquares(Identity(), noisy))
        return solve(problem, IPiano(10, 0.4, "constant"), noisy, max_sweeps=250, tol=0).x

    up, down = (
        (minimiser(filters + t * change) - clean).square().mean() / 2 for t in (1e-4, -1e-4)
    )
    x = minimiser(filters)
    implicit_loss(filters.requires_grad_(), weights, x, clean, 20).backward()
    assert (filters.grad * change).sum().item() == pytest.approx((up - down).item() / 2e-4, 1e-3)


def test_training_writes_filters_that_denoise_better_than_at_its_start(tmp_path):
    for index in range(2):
        Image.fromarray(skimage.data.camera()[index * 100 :: 4, ::4]).save(
            tmp_path / f"{index}.png"
        )
    parser = argparse.ArgumentParser()
    train_experts.configure(parser)
    clean = skimage.data.astronaut()[60:156:2, 180:270:2, 1] / 255
    noisy, scores = pnp.degrade(clean, noise=0.1), []
    for steps in (1, 15):
        output = tmp_path / f"{steps}.safetensors"
        flags = f"--config train-experts --side 3 --patch 16 --sweeps 12 --steps {steps}".split()
        train_experts.run(parser.parse_args([*flags, "--data", str(tmp_path), "-o", str(output)]))
        result = pnp.restore(noisy, prior="foe", weights=output, noise=0.1, reference=clean)
        scores.append(result.report["psnr"])
    assert scores[1] > scores[0] + 0.3
