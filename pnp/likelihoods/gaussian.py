"""`--noise-model gaussian`: white noise of one strength, and so least squares."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from torch import Tensor

from pnp.io.images.levels import Levels
from pnp.model.noise import Noise, beside
from pnp.model.samples import Samples
from pnp.model.stated import Stated
from pnp.terms import Term
from pnp.terms.likelihood import Likelihood, squares_in


class Gaussian(Noise):
    convex = True

    @staticmethod
    def simulate(clean: Tensor, stated: Stated, random: Generator, levels: Levels) -> Tensor:
        noise = random.standard_normal(clean.shape, np.float32)
        return clean.add_(beside(noise, clean), alpha=stated.noise or 0)

    def data_term(self, samples: Samples, lean: bool) -> Term:
        if (light := samples.light) is None:
            return samples.squares(lean)
        loss, weights = squares_in(light), samples.weights()
        return Likelihood(samples.operator, samples.data, loss, light, weights, samples.clipped)
