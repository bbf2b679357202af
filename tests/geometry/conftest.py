"""A running gmsh for the tests of meshes."""

import pytest


@pytest.fixture
def model():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh.model
    gmsh.finalize()
