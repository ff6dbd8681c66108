"""The fixtures of the end-to-end tests."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import Appliance, Data


@pytest.fixture
def folder() -> Iterator[Path]:
    """A temporary folder, with a path short enough for Unix sockets."""
    with tempfile.TemporaryDirectory(prefix="remora-") as name:
        yield Path(name)


@pytest.fixture
def appliance(folder: Path) -> Iterator[Appliance]:
    """An appliance that is configured, and not yet started."""
    appliance = Appliance(folder)
    yield appliance
    appliance.close()


@pytest.fixture
def data(appliance: Appliance) -> Data:
    """Starts the appliance, and writes to its volume."""
    appliance.start()
    data = Data(appliance)
    data.write()
    return data
