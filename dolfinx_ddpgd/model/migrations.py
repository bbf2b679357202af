"""Bring the records of older file formats up to date, before they are decoded."""

from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array


def migrate_model(tree: Any, arrays: dict[str, Array], version: int) -> None:
    """Update the header and the arrays of a saved model, in place."""
    tree["served"] = {"vectors": None} | tree["served"]  # optional in every format
    tree["network"] = {"walls": []} | tree["network"]
    for group in tree["network"]["groups"]:
        _fill_fields(group["local"])
    _fill_patches(tree["patches"])
    if version >= 2:
        return
    network, report, outputs = tree["network"], tree["report"], tree["outputs"]
    for group in network["groups"]:
        _migrate_local(group["local"])
    network["output_floors"] = "migrated.output_floors"
    arrays["migrated.output_floors"] = np.ones(len(outputs))
    if tree["condensed"] is not None:
        tree["condensed"]["kind"] = "tensor trains"
    _migrate_patches(tree["patches"])
    # Format 1 validated fields alone, and let the worst of them stand for each output.
    errors = report.pop("richer_errors")
    report["rich_errors"] = errors | dict.fromkeys(outputs, max(errors.values()))
    report |= {"floor_errors": dict.fromkeys(outputs, 0.0), "notes": []}


def migrate_components(tree: Any, arrays: dict[str, Array], version: int) -> None:
    """Update the header and the arrays of a saved set of components, in place."""
    for component in tree.values():
        _fill_fields(component["model" if version >= 2 else "wired"]["local"])
        _fill_patches(component["patches"])
    if version >= 2:
        return
    for component in tree.values():
        component |= {"model": component.pop("wired"), "takes_force": False}
        _migrate_local(component["model"]["local"])
        _migrate_patches(component["patches"])


def _migrate_local(local: Any) -> None:
    local |= {"kind": "separated", "responses": local.pop("response")}
    local["noise_floors"] = local.pop("floors")
    for field in local["fields"]:
        field |= {"level": None, "noise_floors": field.pop("floors")}


def _fill_fields(local: Any) -> None:
    """Add the entry that only a wall field needs."""
    local["fields"] = [{"vectors": None} | field for field in local["fields"]]


def _fill_patches(patches: Any) -> None:
    """Add the entry that is optional in every format."""
    patches[:] = [{"layer": None} | patch for patch in patches]


def _migrate_patches(patches: Any) -> None:
    for patch in patches:
        patch["kind"] = "rigid copies"
