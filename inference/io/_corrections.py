"""The manifests of formats 1 and 2, brought up to date."""

from typing import Any

from ppmodels.data.core._crs import differ

# The last format that was written before these corrections.
UNCORRECTED = 2
# A file holds only the arguments that were given. These are the defaults of those formats, where today's differ.
_EARLIER_DEFAULTS: dict[str, dict[str, Any]] = {
    "ETAS": {"detection": None, "earlier_shock": False},
    "Hawkes": {"exact_zeros": False},
    "SemiMarkov": {"extra_knots": False},
}


def add_earlier_defaults(node: Any) -> None:
    """Write into each model of a manifest the arguments that those formats took for granted."""
    if not isinstance(node, dict | list):
        return
    for each in node.values() if isinstance(node, dict) else node:
        add_earlier_defaults(each)
    if isinstance(node, dict) and node.get("is") == "model" and isinstance(node["class"], str):
        # Of two pairs with one name, the later counts.
        node["arguments"]["items"][:0] = map(list, _EARLIER_DEFAULTS.get(node["class"], {}).items())
    if isinstance(node, dict) and node.get("is") == "model":
        _mark_as_pointwise(node.get("source"))


def _mark_as_pointwise(node: Any) -> None:
    """Those formats took the knots from the centres of bins and cells, and the stored weights are for those knots."""
    if not isinstance(node, dict | list):
        return
    for each in node.values() if isinstance(node, dict) else node:
        _mark_as_pointwise(each)
    if isinstance(node, dict) and node.get("is") == "data" and node["class"] in ("Counts", "Cells"):
        node["fields"]["items"].append(["is_pointwise", True])


def has_resampled_raster(node: Any, planes: set[str | None]) -> bool:
    """Those formats read a raster in another coordinate system from a copy on the data's plane, up to a pixel off."""
    if isinstance(node, dict) and node.get("is") == "data" and node["class"] == "Raster":
        fields = dict(node["fields"]["items"])
        return bool(fields.get("original")) or any(differ(fields.get("crs"), plane) for plane in planes)
    inner = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return any(has_resampled_raster(each, planes) for each in inner)
