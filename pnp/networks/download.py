"""Find a published checkpoint in PyTorch's cache, which deepinv shares, or fetch it once."""

from __future__ import annotations

import hashlib
import http.client
import os
import sys
from pathlib import Path

import torch

from pnp.errors import InputError, RunError
from pnp.networks.weights import load_network
from pnp.runtime.files import atomic


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fetch(repository: str, name: str) -> Path:
    """The cached copy of a Hugging Face file. `$HF_ENDPOINT` names a mirror."""
    path = Path(torch.hub.get_dir()) / "checkpoints" / name
    if path.exists():
        return path
    host = os.environ.get("HF_ENDPOINT") or "https://huggingface.co"
    url = f"{host.rstrip('/')}/{repository}/resolve/main/{name}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as temporary:
            torch.hub.download_url_to_file(url, str(temporary), progress=sys.stderr.isatty())
            load_network(temporary, "elu")  # an error page or a cut file must never enter the cache
    except (OSError, http.client.HTTPException, InputError) as error:
        reason = "the answer is no checkpoint" if isinstance(error, InputError) else error
        raise RunError(
            f"could not download {name} ({reason}); get it from {url} and save it as {path}"
        ) from error
    return path
