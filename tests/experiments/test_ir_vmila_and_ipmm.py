import csv

import pytest

from pnp.cli.main import main


def table(path):
    with path.open(encoding="utf-8") as file:
        return {row[next(iter(row))]: row for row in csv.DictReader(file)}


def test_quick_ir_vmila(tmp_path, capsys):
    assert main(["reproduce", "ir-vmila", "--quick", "-o", str(tmp_path)]) == 0
    assert "simulated" in capsys.readouterr().out
    solvers, priors = table(tmp_path / "text.csv"), table(tmp_path / "text-priors.csv")
    objectives = [float(solvers[f"IR-VMILA {name}"]["objective"]) for name in ("BB", "step 1")]
    assert objectives[0] < objectives[1]
    assert float(priors["--prior text"]["PSNR"]) > float(priors["best TV"]["PSNR"]) + 1
    assert float(table(tmp_path / "molecules.csv")["IR-VMILA BB"]["J4"]) > 0.5
    assert (tmp_path / "text-objective.png").exists()


@pytest.mark.slow
def test_quick_ipmm(tmp_path):
    assert main(["reproduce", "ipmm", "--quick", "-o", str(tmp_path)]) == 0
    deblurred = table(tmp_path / "deblurring.csv")["camera for cameraman256, cropped"]
    assert float(deblurred["default flags"]) > 30
    texture = table(tmp_path / "texture.csv")
    assert float(texture["--prior lowrank"]["PSNR"]) > float(texture["best TV"]["PSNR"])
    assert (tmp_path / "texture.png").exists()
