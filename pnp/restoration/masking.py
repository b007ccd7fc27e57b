"""Give an image the mask that the options state, or the one that is found in it."""

from __future__ import annotations

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from pnp.errors import notes
from pnp.estimation.damage import find_damage
from pnp.execution.stored import StoredImage
from pnp.io.images.masks import load_mask, write_mask
from pnp.restoration.restorer import Restorer

_SAMPLE = 1 << 20  # pixels that tell the contrast


def with_mask(image: StoredImage, restorer: Restorer, file: Path | None) -> StoredImage:
    """Each page of a stack has damage of its own. The mask is written to `file` at once."""
    if restorer.options.finds_damage:
        size = tuple(image.blank.shape[2:])
        masks = np.zeros((len(image.layout.groups), *size), bool)
        for index in range(len(masks)):
            page = replace(image, index=index)
            sample = page.sample(_SAMPLE).to(restorer.device)
            found = find_damage(functools.partial(page.cut, alone=True), size, sample)
            masks[index] = load_mask(found, grow=restorer.options.grow_mask)
        share = f"{100 * np.count_nonzero(masks) / masks.size:.2g}% of the pixels are damaged"
        notes.info("mask: %s", share if masks.any() else "no damage was found")
        image = replace(image, mask=torch.from_numpy(restorer.agreed(masks)))
    else:
        image = replace(image, mask=restorer.mask)
    if file is not None and image.mask is not None:
        write_mask(file, image.mask.numpy())
    return replace(image, mask=None) if restorer.options.finds_damage and not masks.any() else image
