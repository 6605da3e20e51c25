import pytest

import mfjax
from mfjax.cli.process import cpu_devices_for
from tests.helpers import run_python


@pytest.mark.parametrize(
    ("overrides", "cores", "devices"),
    [
        ([], 1, 1),
        ([], 2, 2),
        ([], 3, 2),
        ([], 96, 4),
        (["train.batch_size=1024"], 96, 8),
        (["train.batch_size=49"], 3, 1),
        (["train.batch_size=8"], 8, 1),
        (["train.accumulate=2"], 8, 2),
        (["sharding.mode=fsdp"], 8, 1),
    ],
)
def test_cpu_devices_share_the_batch_evenly(overrides, cores, devices):
    config = mfjax.load_config("stse", ["size=small", *overrides])
    assert cpu_devices_for(config, cores) == devices


def test_a_table_is_forecast_without_the_slow_imports(tmp_path):
    (table := tmp_path / "t.csv").write_text("time,track_id,x,y\n0,a,0,0\n1,a,1,0\n2,a,2,0\n")
    script = """
import sys, mfjax.cli
assert mfjax.cli.main() == 0
slow = "pandas scipy.spatial scipy.special scipy.interpolate matplotlib orbax.checkpoint".split()
print([name for name in slow if name in sys.modules])
"""
    output = run_python(
        "-c", script, "predict", "constant-velocity", table, "--out", tmp_path / "f.csv"
    )
    assert output.splitlines()[-1] == "[]"
