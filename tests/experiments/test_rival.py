"""What stands in for deepinv where it is absent, and the precision that both are given."""

import pytest
import torch

from pnp.experiments import baseline, speed
from pnp.experiments.cases import Case

pytest.importorskip("deepinv")


def test_plain_autograd_follows_deepinvs_gs_pnp(photo, monkeypatch):
    case = Case.of(photo(32), kernel="gaussian:1.2", noise=0.03, solver="gs-pnp")
    theirs, their_history = baseline.their_gs_pnp(case, max_iter=3)
    monkeypatch.setattr(baseline, "rival", lambda: "autograd")
    plain, history = baseline.their_gs_pnp(case, max_iter=3)
    torch.testing.assert_close(plain, theirs, atol=1e-4, rtol=0)
    assert history[-1]["objective"] == pytest.approx(their_history[-1]["objective"], rel=1e-4)


def test_the_rival_keeps_tf32(monkeypatch, tmp_path):
    def stop(*arguments, **keywords):
        raise InterruptedError(torch.backends.cudnn.allow_tf32)

    monkeypatch.setattr(speed, "_gradient", lambda *arguments: {})
    monkeypatch.setattr(speed, "their_gs_pnp", stop)
    with pytest.raises(InterruptedError, match="True"):
        next(speed.run([32], "colour", torch.device("cpu"), tmp_path))
