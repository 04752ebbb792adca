import pytest

from tests.simulators.moose.rod import GRID, ROD
from tests.support import write


@pytest.fixture
def here(tmp_path):
    return write(tmp_path / "my study" / "rod.i", ROD + GRID).parent
