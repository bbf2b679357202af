"""Places in cells, at which the coordinates and the fields of any solution are evaluated."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.frontends.export.tiling import Tiling, padded
from dolfinx_ddpgd.model.patches import Placed
from dolfinx_ddpgd.model.solution import Solution


class Samples:
    """Fixed places in the cells of each tile. They move with a mesh whose shape varies.

    Args:
        tiling: That of a model.
        patches: Its tiles, placed as in any one solution.
        places: For each tile, the cell and the reference coordinates of each place.

    Attributes:
        patch_numbers: The tile of each place. All results list the tiles one after another.
    """

    def __init__(
        self, tiling: Tiling, patches: Sequence[Placed], places: Sequence[tuple[Array, Array]]
    ) -> None:
        self._tiling, self._places = tiling, places
        self._matrices: dict[str, list[sparse.csr_array]] = {}
        pairs = zip(patches, places, strict=True)
        self._geometry = [patch.mesh.nodes.interpolation(*place) for patch, place in pairs]
        self.patch_numbers = np.arange(len(places)).repeat([len(cells) for cells, _ in places])

    def points(self, patches: Sequence[Placed]) -> Array:
        """The coordinates of the places in the meshes of some solution, as rows."""
        pairs = zip(self._geometry, patches, strict=True)
        return np.concatenate([matrix @ patch.mesh.points for matrix, patch in pairs])

    def of(self, solution: Solution, field: str) -> Array:
        """A solution's field at the places; NaN at those in cells that lack it."""
        if field not in self._matrices:
            self._matrices[field] = [
                self._tiling.nodes(tile, field).interpolation(*place)
                for tile, place in enumerate(self._places)
            ]
        values = padded(solution, field)
        return np.concatenate([each @ values[: each.shape[1]] for each in self._matrices[field]])
