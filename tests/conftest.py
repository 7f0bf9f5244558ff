import os
from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def data():
    """The folder of public data sets."""
    if "L0PEN_DATA" not in os.environ:
        pytest.skip("set L0PEN_DATA to the folder of public data sets")
    return Path(os.environ["L0PEN_DATA"]).resolve()
