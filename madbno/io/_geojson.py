"""GeoJSON: one polygon, which may have holes."""

import json
from collections.abc import Iterator
from typing import Any

from madbno._errors import GeometryError
from madbno.geometry._2d._shapes import polygon
from madbno.geometry._limits import MOST_VERTICES, require_at_most
from madbno.geometry._region import Region
from madbno.io._text import decoded


def read_geojson(data: bytes, smooth: bool) -> Region:
    """Longitude and latitude are taken as x and y, and any height is dropped."""
    try:
        polygons = list(_polygons(json.loads(decoded(data))))
        if len(polygons) != 1:
            raise GeometryError(f"a domain is one polygon, but the file holds {len(polygons)}")
        require_at_most(sum(map(len, polygons[0])), MOST_VERTICES, "points")
        domain, *holes = (
            polygon([point[:2] for point in ring], smooth=smooth) for ring in polygons[0]
        )
    except json.JSONDecodeError as cause:
        raise GeometryError(f"the file is truncated, or not JSON: {cause}") from None
    except GeometryError:
        raise
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as cause:
        raise GeometryError(f"the file is JSON, but not GeoJSON ({cause!r})") from None
    return domain.less(holes)


def _polygons(item: Any) -> Iterator[Any]:
    kind = item and item["type"]
    if kind == "Polygon":
        yield item["coordinates"]
    elif kind == "MultiPolygon":
        yield from item["coordinates"]
    elif kind == "Feature":
        yield from _polygons(item["geometry"])
    elif kind in ("FeatureCollection", "GeometryCollection"):
        for member in item["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _polygons(member)
