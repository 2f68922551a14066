"""The earthquake catalogues of ../shared/quakes."""

import json
from typing import Any

from harness import SHARED, Unavailable


def published() -> dict[str, Any]:
    path = SHARED / "quakes" / "reference.json"
    if not path.exists():
        raise Unavailable("needs ../shared/quakes, which cannot be bundled")
    return json.loads(path.read_text())


def catalogue(name: str) -> tuple[Any, dict[str, Any]]:
    """One of EarthquakeNPP's, and what that publishes of it."""
    import shapely

    import ppmodels as pp

    entry = published()["earthquakenpp"]["catalogues"][name]
    about = entry["published"]
    window = about["dates"]["auxiliary_start"], about["dates"]["test_end"]
    region = shapely.Polygon(about["polygon_lon_lat"])
    path = SHARED / "quakes" / entry["file"]
    return pp.read_events(path, window=window, marks="magnitude", region=region, project=True), about


def italy() -> Any:
    """2,045 events from 2006, with those of 2005 as history."""
    import ppmodels as pp

    region = published()["r_etas"]["italy"]["published"]["box_lon_lat"]
    path = SHARED / "quakes" / "italy_quakes.csv"
    options = {"marks": "magnitude", "region": region, "project": True, "outside": "history"}
    return pp.read_events(path, window=("2006-01-01", "2013-11-02"), **options)
