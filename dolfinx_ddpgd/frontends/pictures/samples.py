"""Places in cells, at which the coordinates and the fields of any solution are evaluated."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.model.patches import Placed
from dolfinx_ddpgd.model.solution import Solution


class Samples:
    """Fixed places in the cells of each patch. They move with a mesh whose shape varies.

    Args:
        patches: Those of any one solution of a model.
        places: For each patch, the cell and the reference coordinates of each place.

    Attributes:
        patch_numbers: The patch of each place. All results list the patches one after another.
    """

    def __init__(self, patches: Sequence[Placed], places: Sequence[tuple[Array, Array]]) -> None:
        self._places = list(zip(patches, places, strict=True))
        self._matrices: dict[str, list[sparse.csr_array]] = {}
        self._geometry = [patch.mesh.nodes.interpolation(*place) for patch, place in self._places]
        self.patch_numbers = np.arange(len(places)).repeat([len(cells) for cells, _ in places])

    def points(self, patches: Sequence[Placed]) -> Array:
        """The coordinates of the places in the meshes of some solution, as rows."""
        pairs = zip(self._geometry, patches, strict=True)
        return np.concatenate([matrix @ patch.mesh.points for matrix, patch in pairs])

    def of(self, solution: Solution, field: str) -> Array:
        """A solution's field at the places."""
        if field not in self._matrices:
            self._matrices[field] = [p.nodes[field].interpolation(*at) for p, at in self._places]
        matrices = self._matrices[field]
        shares = np.split(solution.fields[field], np.cumsum([each.shape[1] for each in matrices]))
        return np.concatenate([each @ own for each, own in zip(matrices, shares, strict=False)])
